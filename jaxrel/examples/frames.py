"""The papers' linear frames, in kN and m.

Reference betas are from an independent finite-element program with the plain FORM iteration. Reference pf's
integrate the loads analytically and the sections by Sobol points.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array

from jaxrel.examples.example import ExampleList
from jaxrel.inputs.distributions.extreme import Gumbel
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.model.problem import Problem
from jaxrel.structures import Frame

KAZEMI = "Kazemi Elaki, Shabakhty, Abbasi Kia and Sanayee Moghaddam (2016), example {}"
_KAVEH = "Kaveh, Hoseini Vaez, Hosseini and Fathali (2021), Heuristic operator for reliability assessment of frames"
_KAVEH_INPUTS = {
    "published": "sections, mean loads, E, distributions, and the limit of H/300",
    "reconstructed": "the grid, the member groups and the load positions, recalled without a source; the loads' "
    "c.o.v. of 10 %, as in the paper's text, where its tables say 5 %; the top left node as the one checked",
}
_FOOT = 0.3048

# Area in m^2 and second moment in m^4, converted from the AISC Shapes Database v16.0.
_SHAPES = {
    "W6x25": (4.73547e-3, 2.22268e-5),
    "W10x39": (7.41934e-3, 8.69924e-5),
    "W12x40": (7.54837e-3, 1.27783e-4),
    "W12x65": (1.23226e-2, 2.21851e-4),
    "W14x22": (4.18709e-3, 8.28301e-5),
    "W14x34": (6.45160e-3, 1.41519e-4),
    "W14x48": (9.09676e-3, 2.01456e-4),
    "W14x53": (1.00645e-2, 2.25181e-4),
    "W14x61": (1.15484e-2, 2.66388e-4),
    "W14x68": (1.29032e-2, 3.00519e-4),
    "W14x82": (1.54838e-2, 3.66700e-4),
    "W14x90": (1.70967e-2, 4.15815e-4),
    "W14x99": (1.87742e-2, 4.62017e-4),
    "W14x132": (2.50322e-2, 6.36834e-4),
    "W14x145": (2.75483e-2, 7.11756e-4),
    "W14x159": (3.01290e-2, 7.90840e-4),
    "W14x176": (3.34193e-2, 8.90735e-4),
    "W14x193": (3.66451e-2, 9.98955e-4),
    "W14x233": (4.41935e-2, 1.25286e-3),
    "W21x44": (8.38708e-3, 3.50883e-4),
    "W24x104": (1.98064e-2, 1.29032e-3),
    "W27x84": (1.59355e-2, 1.18626e-3),
    "W30x90": (1.69677e-2, 1.50260e-3),
    "W30x99": (1.87096e-2, 1.66076e-3),
    "W33x118": (2.23871e-2, 2.45577e-3),
    "W36x170": (3.22580e-2, 4.37043e-3),
}


def _lateral(floors: Sequence[int]) -> dict[Any, dict[str, float]]:
    return {(0, floor): {"fx": 1} for floor in floors}


def _gravity(bays: Sequence[int], floors: Sequence[int]) -> dict[Any, dict[str, float]]:
    return {("beam", bay, floor): {"wy": -1} for bay in bays for floor in floors}


def _steel_frame(
    bays: Sequence[float],
    storeys: Sequence[float],
    columns: Callable[[int, int], int],
    beams: Callable[[int, int], int],
    shapes: str,
    modulus: float,
    loads: Mapping[str, tuple[float, Mapping[Any, Mapping[str, float]]]],
) -> Problem:
    """Lengths are in feet, groups count from 1, and each load is (mean, pattern)."""
    patterns = {name: pattern for name, (_, pattern) in loads.items()}
    bays, storeys = ([_FOOT * size for size in sizes] for sizes in (bays, storeys))
    frame = Frame.regular(bays, storeys, columns=columns, beams=beams, loads=patterns)
    sections = dict(enumerate((_SHAPES[shape] for shape in shapes.split()), 1))

    def drift_margin(E: Array, **x: Array) -> Array:
        A, I = ({group: x[f"{letter}{group}"] for group in sections} for letter in "AI")
        response = frame.solve(E=E, A=A, I=I, loads={name: x[name] for name in loads})
        return sum(storeys) / 300 - response.displacement((0, len(storeys)), "x")

    return Problem(
        drift_margin,
        {
            "E": Normal(mean=modulus, cov=0.05),
            **{name: Normal(mean=mean, cov=0.1) for name, (mean, _) in loads.items()},
            **{f"A{group}": Normal(mean=area, cov=0.05) for group, (area, _) in sections.items()},
            **{f"I{group}": Normal(mean=inertia, cov=0.05) for group, (_, inertia) in sections.items()},
        },
    )


EXAMPLES = ExampleList()
_steel_example = functools.partial(EXAMPLES.register, source=_KAVEH, inputs=_KAVEH_INPUTS)
_UPPER_BOUND = "The published beta is the paper's best optimiser run, an upper bound; its Monte Carlo beta is {}."


@EXAMPLES.register(
    "frame-3-member",
    "Deflection of a three-member frame",
    source=KAZEMI.format(1),
    beta=3.5794,
    pf=1.89e-4,
    published_beta=3.590,
    inputs={
        "published": "the stiffnesses, the load and the limit",
        "assumed": "the whole geometry, chosen to give a beta like the published one",
    },
)
def _three_members() -> Problem:
    frame = Frame(
        nodes={1: (0, 0), 2: (0, 4), 3: (10, 4), 4: (18, 4)},
        members={1: (1, 2), 2: (2, 3), 3: (3, 4)},
        supports={1: "fixed", 4: "fixed"},
        loads={"point": {3: {"fy": -100}}},
    )

    def deflection_margin(EA1: Array, EA2: Array, EA3: Array, EI1: Array, EI2: Array, EI3: Array) -> Array:
        return 0.095 - abs(frame.solve(E=1, A=[EA1, EA2, EA3], I=[EI1, EI2, EI3]).displacement(3, "y"))

    axial = {"EA1": (1e9, 0.03), "EA2": (5e9, 0.07), "EA3": (3e9, 0.1)}
    bending = {"EI1": (2e4, 0.1), "EI2": (6e4, 0.05), "EI3": (4e4, 0.09)}
    return Problem(deflection_margin, {name: Normal(mean=m, cov=cov) for name, (m, cov) in (axial | bending).items()})


@_steel_example(
    "frame-10-storey",
    "Drift of a one-bay steel frame, 23 variables",
    beta=2.4284,
    pf=8.08e-3,
    published_beta=2.4491,
    note=_UPPER_BOUND.format(2.4174),
)
def _ten_storeys() -> Problem:
    return _steel_frame(
        bays=[30],
        storeys=[15] + [12] * 9,
        columns=lambda line, storey: (storey + 1) // 2,
        beams=lambda bay, floor: 6 + (floor - 1) // 3,
        shapes="W14x233 W14x176 W14x145 W14x99 W12x65 W33x118 W30x99 W27x84 W21x44",
        modulus=2e8,
        loads={
            "w1": (87.56, _gravity([0], range(1, 10))),
            "w2": (43.78, _gravity([0], [10])),
            "P1": (44.48, _lateral(range(1, 10))),
            "P2": (22.24, _lateral([10])),
        },
    )


@EXAMPLES.register(
    "frame-12-storey",
    "Drift of a three-bay concrete frame, 6 variables",
    source=KAZEMI.format(2),
    beta=1.4543,
    pf=7.67e-2,
    published_beta=1.440,
    published_pf=0.07493,
    inputs={
        "published": "E, the load, the shape factors, the first two areas and the limit",
        "reconstructed": "the geometry, groups and other areas, from D. Pedroso's model in cpmech/goga",
    },
    note="The published beta comes from a surrogate, and lies between FORM's and the sampled 1.428.",
)
def _twelve_storeys() -> Problem:
    frame = Frame.regular(
        [7.5, 3.5, 7.5],
        [4] * 12,
        columns=lambda line, storey: (3 if storey <= 6 else 1) if line in (1, 2) else (1 if storey <= 6 else 2),
        beams=lambda bay, floor: 5 if bay == 1 else 4,
        loads={"wind": _lateral(range(1, 13))},
    )
    means = {1: 0.25, 2: 0.16, 3: 0.36, 4: 0.20, 5: 0.15}
    shape_factors = {1: 0.08333, 2: 0.08333, 3: 0.08333, 4: 0.2667, 5: 0.2}

    def drift_margin(P: Array, **x: Array) -> Array:
        A = {group: x[f"A{group}"] for group in means}
        I = {group: factor * A[group] ** 2 for group, factor in shape_factors.items()}
        return 0.096 - frame.solve(E=2e7, A=A, I=I, loads={"wind": P}).displacement((3, 12), "x")

    areas = {f"A{group}": LogNormal(mean=mean, cov=0.1) for group, mean in means.items()}
    return Problem(drift_margin, {**areas, "P": Gumbel(mean=30, std=7.5)})


@_steel_example(
    "frame-15-storey",
    "Drift of a three-bay steel frame, 25 variables",
    beta=2.6582,
    pf=4.13e-3,
    published_beta=2.7071,
    note=_UPPER_BOUND.format(2.6366),
)
def _fifteen_storeys() -> Problem:
    return _steel_frame(
        bays=[16.4] * 3,
        storeys=[13.1] + [11.5] * 14,
        columns=lambda line, storey: 2 * ((storey - 1) // 3) + (2 if line in (1, 2) else 1),
        beams=lambda bay, floor: 11,
        shapes="W14x90 W36x170 W27x84 W24x104 W14x61 W30x90 W14x48 W12x65 W6x25 W12x40 W21x44",
        modulus=2e8,
        loads={"w": (50, _gravity(range(3), range(1, 16))), "P": (30, _lateral(range(1, 16)))},
    )


@_steel_example(
    "frame-24-storey",
    "Drift of a three-bay steel frame, 46 variables",
    beta=1.5334,
    pf=6.51e-2,
    published_beta=1.5599,
    note=_UPPER_BOUND.format(1.5125) + " Its limit of 26.26 cm is a misprint of 29.26 cm, or 11.52 in.",
)
def _twenty_four_storeys() -> Problem:
    return _steel_frame(
        bays=[20, 12, 28],
        storeys=[12] * 24,
        columns=lambda line, storey: (13 if line in (1, 2) else 5) + (storey - 1) // 3,
        beams=lambda bay, floor: (3 if bay == 1 else 1) + (floor == 24),
        shapes="W30x90 W14x68 W27x84 W10x39 "
        "W14x159 W14x82 W14x90 W14x53 W14x61 W14x90 W14x34 W14x61 "
        "W14x90 W14x145 W14x132 W14x193 W14x90 W14x99 W14x48 W14x22",
        modulus=2.05e8,
        loads={
            "w1": (4.378, _gravity(range(3), [24])),
            "w2": (6.362, _gravity([0], range(1, 24))),
            "w3": (6.917, _gravity([1], range(1, 24))),
            "w4": (5.954, _gravity([2], range(1, 24))),
            "P": (25.63, _lateral(range(1, 25))),
        },
    )
