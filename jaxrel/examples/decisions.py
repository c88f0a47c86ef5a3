"""Problems for `optimize` and `calibrate`. Reference betas are from SciPy's SLSQP, and pf's from quadrature."""

from jaxrel.examples.example import ExampleList, normals
from jaxrel.inputs.distributions.extreme import Gumbel
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()


@EXAMPLES.register(
    "short-column",
    "A column of width b and depth h under axial force and bending",
    source="Kuschel and Rackwitz (1997), via Dakota's tests",
    beta=2.4997,
    pf=5.971e-3,
    published_beta=2.5,
    note="It is loaded at the published optimum, (8.668, 25): the least b * h with 5 <= b <= 15, 15 <= h <= 25 and "
    "FORM's beta at 2.5 or above.",
)
def _short_column() -> Problem:
    return Problem(
        lambda P, M, Y, b, h: 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2,
        {**normals(P=(500, 100), M=(2000, 400)), "Y": LogNormal(mean=5, cov=0.1)},
        correlation={("P", "M"): 0.5},
        parameters={"b": 8.668, "h": 25.0},
    )


@EXAMPLES.register(
    "two-variable-loads",
    "A member of size z under a permanent load and two variable loads",
    source="Sorensen (2004), example 4, via Pystra's notebooks",
    beta=4.1595,
    pf=2.903e-5,
    note="It is loaded with z = 3.05 and both loads at their annual maxima. The source calibrates it to beta 4.3, with "
    "the companions Gumbel(mean=0.89, std=0.2) for Q1 and Gumbel(mean=0.77, std=0.4) for Q2, and as characteristic "
    "values 5 % of R, the mean of G and 98 % of each maximum. It finds z = 3.04 and 3.05, phi = 0.85, gamma = 1.04, "
    "1.07 and 1.10, and psi = 0.93 and 0.90.",
)
def _two_variable_loads() -> Problem:
    variables = {"R": LogNormal(mean=1, cov=0.15), "G": Normal(mean=1, std=0.1)}
    return Problem(
        lambda R, G, Q1, Q2, z: z * R - (0.4 * G + 0.6 * Q1 + 0.3 * Q2),
        {**variables, "Q1": Gumbel(mean=1, std=0.2), "Q2": Gumbel(mean=1, std=0.4)},
        parameters={"z": 3.05},
    )
