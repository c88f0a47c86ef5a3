"""Problems with an exact remaining life, and systems with the exact probability and share of each mode."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxrel as rel

STANDARD = rel.Normal(mean=0, std=1)


def find_crossing(years, yearly_pf, beta):
    return float(np.interp(-beta, ndtri(yearly_pf), years))


def independent_years():
    """Year t fails with the probability Phi(-(6 - 0.06 t)), whatever happened before."""
    years = np.arange(1.0, 61)
    limit_state = rel.over_time(lambda S: 6 - 0.06 * years - S, years, continuous=False)
    return rel.Problem(limit_state, {"S": rel.Normal(mean=0 * years, std=1)}), 4.7, (6 - 4.7) / 0.06


def wear():
    """One variable decides all times, and failure is common by the end."""
    years = np.arange(41.0)
    problem = rel.Problem(rel.over_time(lambda x: 5 - 0.15 * years - x, years), {"x": STANDARD})
    pf = ndtr(0.15 * years - 5)
    return problem, 3.3, find_crossing(years[2:], (np.diff(pf) / (1 - pf[:-1]))[1:], 3.3)


def vibration():
    """The failure region is the outside of a shrinking sphere, which no planes fit."""
    years = np.arange(31.0)
    limit_state = rel.over_time(lambda x: 45 - years - (x * x).sum(), years)
    pf = stats.chi2.sf(45 - years, 5)
    exact = find_crossing(years[2:], (np.diff(pf) / (1 - pf[:-1]))[1:], 4.2)
    return rel.Problem(limit_state, {"x": rel.Normal(mean=np.zeros(5), std=1)}), 4.2, exact


def build_inspected_member():
    """A corroding member has survived 50 years, and its rate of loss has been measured.

    Return the problem, its years, and by quadrature the unnormalised probability of surviving each.
    """
    years, scale = np.arange(1, 81), 8 * 6**0.5 / np.pi
    R, k = rel.LogNormal(mean=300, cov=0.1), rel.LogNormal(mean=0.003, cov=0.4)
    life = rel.over_time(lambda R, k, S: R * (1 - k * years) - S, years, continuous=False)
    problem = rel.Problem(life, {"R": R, "k": k, "S": rel.Gumbel(mean=np.full(80, 100), std=8)}).given(
        rel.Survived(lambda R, k, S: (R * (1 - k * years) - S)[:50]), rel.Measured(lambda k: k, value=0.004, std=8e-4)
    )
    strengths, rates = np.meshgrid(np.linspace(140, 480, 171), np.linspace(2e-4, 0.01, 99))
    weights = R.pdf(strengths) * k.pdf(rates) * stats.norm.pdf(0.004, rates, 8e-4)
    hazards = np.exp((100 - strengths[..., None] * (1 - rates[..., None] * years)) / scale - np.euler_gamma)
    return problem, years, np.tensordot(weights, np.exp(-hazards.cumsum(axis=-1)), 2)


def inspected_member():
    problem, years, alive = build_inspected_member()
    return problem, 4.7, find_crossing(years[50:], 1 - alive[50:] / alive[49:-1], 4.7)


def build_mode_table(pf, joint, system_pf):
    return pd.DataFrame({"pf": pd.Series(pf), "share": pd.Series(joint) / system_pf})


def independent_modes():
    """A series with a minor mode, and an AND gate whose members fail far more often than the system."""
    system = rel.series(
        bending=lambda x: 1e6 * (3.5 - x[0]),
        shear=lambda x: np.exp(3.8) - np.exp(x[1]),
        fatigue=lambda x: 6 - abs(x[2]),
        support=rel.parallel(bolts=lambda x: 2 - x[3], pad=lambda x: 1e-6 * (2.4 - x[4])),
    )
    top = {"bending": ndtr(-3.5), "shear": ndtr(-3.8), "fatigue": 2 * ndtr(-6), "support": ndtr(-2) * ndtr(-2.4)}
    survival, members = np.prod(1 - np.array([*top.values()])), {"support.bolts": ndtr(-2), "support.pad": ndtr(-2.4)}
    joint = {name: p - (p - top["support"]) * survival / (1 - top["support"]) for name, p in members.items()}
    problem = rel.Problem(system, {"x": rel.Normal(mean=np.zeros(5), std=1)})
    return problem, build_mode_table(top | members, top | joint, 1 - survival)


def dike(section_count=20):
    """Sections share a water level, and each overtops, or pipes if both uplift and erosion occur."""
    labels = [f"km {0.5 * index:g}" for index in range(section_count)]
    phase = np.linspace(0, 5, section_count)
    means = {"crest": 6.6 + 0.5 * np.sin(phase), "cover": 3.5 + 0.5 * np.cos(phase), "length": 5.5 + 0 * phase}
    variables = {name: rel.Normal(mean=pd.Series(mean, labels), std=1) for name, mean in means.items()}
    piping = rel.parallel(uplift=lambda cover, h: cover - h, erosion=lambda length, h: length - h, elementwise=True)
    system = rel.series(overtopping=lambda crest, h: crest - h, piping=piping)
    h, weights = np.polynomial.hermite_e.hermegauss(120)
    top, uplift, erosion = (ndtr(h[:, None] - mean) for mean in means.values())
    weights, both = weights / weights.sum(), uplift * erosion
    survival = np.prod((1 - top) * (1 - both), axis=1, keepdims=True)
    pf, joint = {}, {}
    for name, own in {"overtopping": top, "piping": both, "piping.uplift": uplift, "piping.erosion": erosion}.items():
        is_member = "." in name  # it can fail while the system survives
        alone = is_member * (own - both) / np.maximum(1 - both, 1e-300) * survival
        any_alone = is_member * (survival[:, 0] - np.prod((1 - top) * (1 - own), axis=1))
        pf[name] = weights @ (1 - np.prod(1 - own, axis=1))
        joint[name] = pf[name] - weights @ any_alone
        names = [f"{name}[{label}]" for label in labels]
        pf |= dict(zip(names, weights @ own, strict=True))
        joint |= dict(zip(names, weights @ (own - alone), strict=True))
    return rel.Problem(system, variables | {"h": STANDARD}), build_mode_table(pf, joint, weights @ (1 - survival[:, 0]))


def inspected_modes():
    """One variable has been measured, and another is known to lie below 2.5."""
    system = rel.series(
        bending=lambda x: 3.5 - x[0], support=rel.parallel(bolts=lambda x: 2 - x[1], pad=lambda x: 3 - x[2])
    )
    observations = rel.Measured(lambda x: x[0], value=1.6, std=1), rel.Survived(lambda x: 2.5 - x[1])
    problem = rel.Problem(system, {"x": rel.Normal(mean=np.zeros(3), std=1)}).given(*observations)
    bending, bolts, pad = ndtr((0.8 - 3.5) * 2**0.5), (ndtr(2.5) - ndtr(2)) / ndtr(2.5), ndtr(-3)
    top, members = {"bending": bending, "support": bolts * pad}, {"support.bolts": bolts, "support.pad": pad}
    joint = {name: bolts * pad + (p - bolts * pad) * bending for name, p in members.items()}
    return problem, build_mode_table(top | members, top | joint, 1 - (1 - bending) * (1 - bolts * pad))


LIVES = {each.__name__: each for each in (independent_years, wear, vibration, inspected_member)}
SYSTEMS = {each.__name__: each for each in (independent_modes, dike, inspected_modes)}
