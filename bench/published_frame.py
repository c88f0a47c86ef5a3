"""The frame of 3 bays and 5 storeys with 21 correlated variables (Liu and Der Kiureghian, 1991), in kip and ft."""

import itertools

import jaxrel as rel
from jaxrel.structures import Frame

I_MOMENTS = [(0.94, 0.12), (1.33, 0.15), (2.47, 0.3), (3.0, 0.35), (1.25, 0.3), (1.63, 0.4), (2.69, 0.65), (3.0, 0.75)]
A_MOMENTS = [(3.36, 0.6), (4.0, 0.8), (5.44, 1.0), (6.0, 1.2), (2.72, 1.0), (3.13, 1.1), (4.01, 1.3), (4.5, 1.5)]
OUTER_COLUMNS = {1: 3, 2: 2, 3: 2, 4: 1, 5: 1}  # by storey; the inner section is the next, and the beams' are 4 on


def problem(centimetres: float = 7.0) -> rel.Problem:
    xs, ys = [0, 25, 55, 80], [0, 16, 28, 40, 52, 64]
    members = {}
    for storey, section in OUTER_COLUMNS.items():
        for line in range(4):
            members[f"c{line}{storey}"] = ((line, storey - 1), (line, storey), f"s{section + (line in (1, 2))}")
        for bay in range(3):
            members[f"b{bay}{storey}"] = ((bay, storey), (bay + 1, storey), f"s{section + 4 + (bay == 1)}")
    floors = {"P1": (3, 4, 5), "P2": (2,), "P3": (1,)}
    frame = Frame(
        {(i, j): (x, y) for i, x in enumerate(xs) for j, y in enumerate(ys)},
        members,
        supports={(line, 0): "fixed" for line in range(4)},
        loads={name: {(0, floor): {"fx": 1} for floor in at} for name, at in floors.items()},
    )

    def margin(**x: float) -> float:
        E = {f"s{k}": x["Ec" if k <= 4 else "Eb"] for k in range(1, 9)}
        I, A = ({f"s{k}": x[f"{kind}{k}"] for k in range(1, 9)} for kind in "IA")
        response = frame.solve(E=E, A=A, I=I, loads={name: x[name] for name in floors})
        return centimetres * 0.0328084 - response.displacement((0, 5), "x")

    moments = {"Eb": (454e3, 40e3), "Ec": (497e3, 40e3)}
    sections = {
        f"{kind}{k}": each for kind, table in (("I", I_MOMENTS), ("A", A_MOMENTS)) for k, each in enumerate(table, 1)
    }
    variables = {name: rel.Truncated(rel.Normal(mean=m, std=s), low=0) for name, (m, s) in (moments | sections).items()}
    loads = {"P1": (30, 0.3), "P2": (20, 0.4), "P3": (16, 0.4)}
    variables |= {name: rel.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in loads.items()}
    pairs = {(a, b): 0.95 if a[1] == b[1] else 0.13 for a, b in itertools.combinations(sections, 2)}
    return rel.Problem(margin, variables, normal_correlation=pairs | {("Eb", "Ec"): 0.9})
