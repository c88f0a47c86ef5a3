"""`frame-12-storey` in OpenSeesPy, as a BlackBox and as a Command: python docs/examples/opensees_frame.py"""

import inspect
import sys
from concurrent.futures import ThreadPoolExecutor

import openseespy.opensees as ops

import jaxrel as rel

LIMIT = 0.096  # m


def roof_drift(P: float, A1: float, A2: float, A3: float, A4: float, A5: float) -> float:
    """Three bays and twelve storeys, in kN and m, with a wind load P on each floor."""
    areas = {1: A1, 2: A2, 3: A3, 4: A4, 5: A5}
    shape_factors = {1: 0.08333, 2: 0.08333, 3: 0.08333, 4: 0.2667, 5: 0.2}
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Linear", 1)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    members = []
    for floor in range(13):
        for line, x in enumerate([0.0, 7.5, 11.0, 18.5]):
            node = 4 * floor + line
            ops.node(node, x, 4.0 * floor)
            if floor == 0:
                ops.fix(node, 1, 1, 1)
                continue
            lower, upper = (3, 1) if line in (1, 2) else (1, 2)
            members.append((node - 4, node, lower if floor <= 6 else upper))
            if line == 0:
                ops.load(node, P, 0.0, 0.0)
            else:
                members.append((node - 1, node, 5 if line == 2 else 4))
    for tag, (start, end, group) in enumerate(members):
        area = areas[group]
        ops.element("elasticBeamColumn", tag, start, end, area, 2e7, shape_factors[group] * area**2, 1)
    ops.system("BandSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Linear")
    ops.analysis("Static")
    if ops.analyze(1) != 0:  # OpenSees reports this by a status, and would go on to give a displacement
        raise RuntimeError("The analysis failed.")
    return ops.nodeDisp(4 * 12 + 3, 1)


# The same model as an input file for another process.
DECK = f"""
import openseespy.opensees as ops

{inspect.getsource(roof_drift)}

with open("drift.txt", "w") as file:
    print(roof_drift(<%P%>, <%A1%>, <%A2%>, <%A3%>, <%A4%>, <%A5%>), file=file)
"""


def analyses() -> dict:
    built_in = rel.examples.load("frame-12-storey")
    # OpenSeesPy holds one model for the whole process, so this function must not run on several threads.
    box = rel.BlackBox(lambda **x: LIMIT - roof_drift(**x))
    with ThreadPoolExecutor(2) as pool:
        command = rel.Command(
            [sys.executable, "frame.py"],
            files={"frame.py": DECK},
            parse=lambda run: LIMIT - float((run.folder / "drift.txt").read_text()),
            timeout=60,
            executor=pool,
        )
        return {
            "built in": rel.form(built_in, starts=1),
            "BlackBox": rel.form(rel.Problem(box, built_in.variables), starts=1),
            "Command": rel.form(rel.Problem(command, built_in.variables), starts=1),
        }


if __name__ == "__main__":
    for route, result in analyses().items():
        print(f"{route:9} beta = {result.beta:.6f} in {result.calls} calls")
