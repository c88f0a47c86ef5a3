# ruff: noqa: ANN001, ANN003, ANN201, ANN202
"""Thirty limit states as engineers write them, each with a twin in jax.numpy. The tests use them too.

They follow the shapes of design formulas, with made-up numbers. Do not design with them.
"""

import math
from math import exp, pi, radians, sqrt, tan

import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from scipy import special

import jaxrel as rel

CASES = {}  # name: (plain function, twin, variables)


def case(twin, **variables):
    """A variable is a distribution, or the mean and the coefficient of variation of a lognormal one."""
    made = {n: rel.LogNormal(mean=x[0], cov=x[1]) if isinstance(x, tuple) else x for n, x in variables.items()}
    return lambda function: CASES.setdefault(function.__name__, (function, twin, made))[0]


def _buckling(fy, L, N):
    slenderness = L / 50 / (pi * jnp.sqrt(210e3 / fy))
    phi = 0.5 * (1 + 0.34 * (slenderness - 0.2) + slenderness**2)
    return jnp.where(slenderness <= 0.2, 1, jnp.minimum(1 / (phi + jnp.sqrt(phi**2 - slenderness**2)), 1)) * 5 * fy - N


@case(_buckling, fy=(355, 0.07), L=(2000, 0.4), N=(700, 0.2))
def buckling_curve(fy, L, N):
    slenderness = L / 50 / (pi * sqrt(210e3 / fy))
    if slenderness <= 0.2:
        chi = 1.0
    else:
        phi = 0.5 * (1 + 0.34 * (slenderness - 0.2) + slenderness**2)
        chi = min(1 / (phi + sqrt(phi**2 - slenderness**2)), 1.0)
    return chi * 5 * fy - N


def _column(fy, ratio, s):
    Fe = pi**2 * 2e5 / ratio**2
    return jnp.where(fy / Fe <= 2.25, 0.658 ** (fy / Fe) * fy, 0.877 * Fe) - s


@case(_column, fy=(345, 0.08), ratio=(100, 0.2), s=(60, 0.2))
def column_curve(fy, ratio, s):
    Fe = math.pi**2 * 2e5 / ratio**2
    return (0.658 ** (fy / Fe) * fy if fy / Fe <= 2.25 else 0.877 * Fe) - s


def _shear(fc, d, As, V):
    k, rho = jnp.minimum(1 + jnp.sqrt(200 / d), 2), jnp.minimum(As / (300 * d), 0.02)
    return jnp.maximum(0.18 * k * (100 * rho * fc) ** (1 / 3), 0.035 * k**1.5 * fc**0.5) * 0.3 * d - V


@case(_shear, fc=(38, 0.15), d=(260, 0.15), As=(1200, 0.3), V=(40, 0.25))
def concrete_shear(fc, d, As, V):
    k = min(1 + math.sqrt(200 / d), 2.0)
    rho = min(As / (300 * d), 0.02)
    return max(0.18 * k * (100 * rho * fc) ** (1 / 3), 0.035 * k**1.5 * fc**0.5) * 0.3 * d - V


def _bearing(phi, c, q):
    t = jnp.tan(jnp.radians(phi))
    Nq = jnp.exp(pi * t) * jnp.tan(pi / 4 + jnp.radians(phi) / 2) ** 2
    return c * jnp.where(phi > 0, (Nq - 1) / t, 5.14) + 18 * Nq + 36 * (Nq - 1) * t - q


@case(_bearing, phi=rel.Uniform(low=15, high=40), c=(10, 0.3), q=(200, 0.2))
def bearing_capacity(phi, c, q):
    t = tan(radians(phi))
    Nq = exp(pi * t) * tan(pi / 4 + radians(phi) / 2) ** 2
    Nc = (Nq - 1) / t if phi > 0 else 5.14
    return c * Nc + 18 * Nq + 36 * (Nq - 1) * t - q


BLOCKS = [(20, 2e7), (35, 3e6), (50, 5e5), (80, 4e4), (120, 2e3)]


def endurance(stress, category):
    knee = 0.737 * category
    if stress >= knee:
        return 2e6 * (category / stress) ** 3
    elif stress >= 0.549 * knee:
        return 5e6 * (knee / stress) ** 5
    return math.inf


def _fatigue(k, C, limit):
    for s, n in BLOCKS:
        low = jnp.where(k * s >= 0.549 * 0.737 * C, n / (5e6 * (0.737 * C / (k * s)) ** 5), 0)
        limit -= jnp.where(k * s >= 0.737 * C, n / (2e6 * (C / (k * s)) ** 3), low)
    return limit


@case(_fatigue, k=(1, 0.15), C=(90, 0.1), limit=(1, 0.3))
def fatigue_with_a_knee(k, C, limit):
    return limit - sum(n / endurance(k * s, C) for s, n in BLOCKS)


def _wind(v, z0, z, R):
    log = jnp.log(jnp.maximum(z, 5) / z0)
    return R - (1 + 7 / log) * 0.625e-3 * (0.19 * (z0 / 0.05) ** 0.07 * log * v) ** 2


@case(_wind, v=(25, 0.15), z0=(0.1, 0.3), z=(7, 0.3), R=(2, 0.1))
def wind_profile(v, z0, z, R):
    if z < 5:
        z = 5
    mean = 0.19 * (z0 / 0.05) ** 0.07 * np.log(z / z0) * v
    return R - (1 + 7 / np.log(z / z0)) * 0.625e-3 * mean**2


@case(lambda a, s, R: R - s * jnp.clip(0.8 * (60 - a) / 30, 0, 0.8), a=(35, 0.25), s=(1, 0.4), R=(2.5, 0.1))
def snow_shape_factor(a, s, R):
    if 0 <= a <= 30:
        mu = 0.8
    elif 30 < a < 60:
        mu = 0.8 * (60 - a) / 30
    else:
        mu = 0
    return R - mu * s


def _spectrum(T, a, R):
    falling = jnp.where(T < 2, 1.25 / T, 2.5 / T**2)
    return R - a * jnp.where(T < 0.15, 1 + T / 0.1, jnp.where(T < 0.5, 2.5, falling))


@case(_spectrum, T=(0.6, 0.6), a=(2, 0.4), R=(12, 0.1))
def response_spectrum(T, a, R):
    if T < 0.15:
        return R - a * (1 + T / 0.1)
    if T < 0.5:
        return R - a * 2.5
    if T < 2:
        return R - a * 1.25 / T
    return R - a * 2.5 / T**2


def _flexure(fc, fy, As, M):
    a = As * fy / (255 * fc)
    c = a / jnp.clip(0.85 - 0.05 * (fc - 28) / 7, 0.65, 0.85)
    return jnp.clip(0.65 + (0.003 * (500 - c) / c - 0.002) * 250 / 3, 0.65, 0.9) * As * fy * (500 - a / 2) / 1e6 - M


@case(_flexure, fc=(35, 0.15), fy=(460, 0.06), As=(2500, 0.1), M=(250, 0.2))
def concrete_flexure(fc, fy, As, M):
    beta = 0.85 if fc <= 28 else max(0.65, 0.85 - 0.05 * (fc - 28) / 7)
    a = As * fy / (255 * fc)
    strain = 0.003 * (500 - a / beta) / (a / beta)
    return np.clip(0.65 + (strain - 0.002) * 250 / 3, 0.65, 0.9) * As * fy * (500 - a / 2) / 1e6 - M


def _section(fy, t, M):
    ratio = 100 / t / jnp.sqrt(235 / fy)
    return fy * jnp.where(ratio <= 10, 1.15, jnp.where(ratio <= 14, 1.0, 0.8)) - M


@case(_section, fy=(355, 0.07), t=(11, 0.15), M=(180, 0.2))
def section_class(fy, t, M):
    ratio = 100 / t / (235 / fy) ** 0.5
    kind = "plastic" if ratio <= 10 else "elastic" if ratio <= 14 else "slender"
    return fy * {"plastic": 1.15, "elastic": 1.0, "slender": 0.8}[kind] - M


HEAT, KEPT = [20, 400, 500, 600, 700, 800, 1200], [1, 1, 0.78, 0.47, 0.23, 0.11, 0]


def _fire(T, fy, s):
    return fy * jnp.interp(T, jnp.array(HEAT, float), jnp.array(KEPT)) - s


@case(_fire, T=(450, 0.15), fy=(355, 0.07), s=(90, 0.2))
def steel_in_fire(T, fy, s):
    return fy * np.interp(T, HEAT, KEPT) - s


def _chloride(cover, D, Cs, limit):
    return limit - Cs * jax_special.erfc(cover / (2 * jnp.sqrt(D * 50)))


@case(_chloride, cover=(55, 0.15), D=(10, 0.3), Cs=(2, 0.3), limit=(0.9, 0.15))
def chloride_ingress(cover, D, Cs, limit):
    return limit - Cs * special.erfc(cover / (2 * np.sqrt(D * 50)))


def _springs(k, P):
    K = jnp.array([[k[0] + k[1], -k[1], 0], [-k[1], k[1] + k[2], -k[2]], [0, -k[2], k[2]]])
    return 1.2 - jnp.linalg.solve(K, P * jnp.arange(1.0, 4))[-1]


@case(_springs, k=rel.LogNormal(mean=[30, 25, 20], cov=0.1), P=(1, 0.2))
def assembled_springs(k, P):
    K = np.zeros((4, 4))
    for i in range(3):
        K[i : i + 2, i : i + 2] += k[i] * np.array([[1, -1], [-1, 1]])
    return 1.2 - np.linalg.solve(K[1:, 1:], P * np.arange(1, 4))[-1]


def _drift(k, F):
    return 0.5 - jnp.max(F * jnp.arange(6.0, 0, -1) / k)


@case(_drift, k=rel.LogNormal(mean=[30, 28, 24, 20, 15, 9], cov=0.1), F=(1, 0.25))
def storey_drift(k, F):
    drift = np.zeros(len(k))
    for i in range(len(k)):
        drift[i] = F * (len(k) - i) / k[i]
    return 0.5 - drift.max()


@case(lambda s, limit: limit - jnp.where(s > 50, (s / 100) ** 3, 0).sum(),
      s=rel.LogNormal(mean=np.full(24, 50.0), cov=0.3), limit=(8, 0.2))  # fmt: skip
def damage_above_a_threshold(s, limit):
    damage = 0
    for each in s:
        if each > 50:
            damage += (each / 100) ** 3
    return limit - damage


def _slope(c, phi, w):
    pressure = 9.81 * jnp.maximum(w - 1, 0)
    return (c + (76 * math.cos(0.4) ** 2 - pressure) * jnp.tan(phi)) / (76 * math.sin(0.4) * math.cos(0.4)) - 1


@case(_slope, c=(12, 0.3), phi=rel.Uniform(low=0.4, high=0.7), w=(1.2, 0.4))
def infinite_slope(c, phi, w):
    pressure = 9.81 * (w - 1) if w > 1 else 0.0
    return (c + (76 * math.cos(0.4) ** 2 - pressure) * math.tan(phi)) / (76 * math.sin(0.4) * math.cos(0.4)) - 1


def _footing(N, e, q):
    return q - jnp.where(abs(e) <= 0.5, N / 3 * (1 + 2 * abs(e)), 2 * N / (3 * (1.5 - abs(e))))


@case(_footing, N=(300, 0.15), e=rel.Uniform(low=-1, high=1), q=(600, 0.2))
def eccentric_footing(N, e, q):
    if abs(e) >= 1.5:
        raise ValueError("It overturns.")
    return q - (N / 3 * (1 + 2 * abs(e)) if abs(e) <= 0.5 else 2 * N / (3 * (1.5 - abs(e))))


@case(lambda n, m: 1 - jnp.where(n >= 0.2, n + 8 / 9 * m, n / 2 + m), n=(0.22, 0.3), m=(0.35, 0.25))
def beam_column(n, m):
    if not n < 0.2:
        return 1 - (n + 8 / 9 * m)
    return 1 - (n / 2 + m)


def _plate(t, fy, s):
    ratio = 500 / t / (56.8 * jnp.sqrt(235 / fy))
    return jnp.where(ratio > 0.673, (ratio - 0.22) / ratio**2, 1) * fy - s


class Plate:
    def __init__(self, t, fy) -> None:
        self.t, self.fy = t, fy

    @property
    def slenderness(self):
        return 500 / self.t / (56.8 * sqrt(235 / self.fy))

    def strength(self):
        return self.fy * ((self.slenderness - 0.22) / self.slenderness**2 if self.slenderness > 0.673 else 1)


@case(_plate, t=(14, 0.1), fy=(355, 0.07), s=(180, 0.2))
def effective_width(t, fy, s):
    return Plate(t, fy).strength() - s


def _bolt(fu, e, t, F):
    return jnp.minimum(2.5 * jnp.minimum(jnp.minimum(e / 66, 800 / fu), 1) * fu * 0.02 * t, 150) - F


@case(_bolt, fu=(490, 0.06), e=(55, 0.2), t=(7, 0.05), F=(70, 0.2))
def bolt(fu, e, t, F):
    modes = {"bearing": 2.5 * min(e / 66, 800 / fu, 1.0) * fu * 0.02 * t, "shear": 150}
    return min(modes.values()) - F


@case(lambda fy, s, t: fy - jnp.sqrt(s**2 + 3 * t**2), fy=(355, 0.07), s=(150, 0.2), t=(60, 0.2))
def von_mises(fy, s, t):
    return float(fy - math.hypot(s, sqrt(3) * t))


def _pipe(d, L, fu, p):
    z = L**2 / 6000
    M = jnp.where(z <= 50, jnp.sqrt(1 + 0.6275 * z - 0.003375 * jnp.minimum(z, 50) ** 2), 0.032 * z + 3.3)
    return fu / 30 * (1 - d) / (1 - d / M) - p


@case(_pipe, d=rel.Uniform(low=0.1, high=0.6), L=(400, 0.5), fu=(500, 0.05), p=(6, 0.1))
def corroded_pipe(d, L, fu, p):
    z = pow(L, 2) / 6000
    M = math.sqrt(1 + 0.6275 * z - 0.003375 * z**2) if z <= 50 else 0.032 * z + 3.3
    return fu / 30 * (1 - d) / (1 - d / M) - p


def _crack(a, s, K):
    for _ in range(10):
        intensity = s * jnp.sqrt(pi * a)
        a += jnp.where(intensity > 5, 1e-7 * intensity**3, 0)
    return K - 3 * s * jnp.sqrt(pi * a)


@case(_crack, a=(0.002, 0.2), s=(70, 0.1), K=(40, 0.1))
def crack_growth(a, s, K):
    for _ in range(10):
        intensity = s * sqrt(pi * a)
        if intensity <= 5:
            continue
        a += 1e-7 * intensity**3
    return K - 3 * s * sqrt(pi * a)


def _settlement(load, before, Cc):
    virgin = 0.1 * jnp.log10(before / 80) + jnp.log10((80 + load) / before)
    return 0.25 - 2 * Cc * jnp.where(80 + load <= before, 0.1 * jnp.log10(1 + load / 80), virgin)


@case(_settlement, load=(50, 0.2), before=(130, 0.15), Cc=(0.3, 0.2))
def consolidation(load, before, Cc):
    from math import log10

    if 80 + load <= before:
        return 0.25 - 2 * Cc * 0.1 * log10(1 + load / 80)
    return 0.25 - 2 * Cc * (0.1 * log10(before / 80) + log10((80 + load) / before))


@case(lambda su, Q: 1.2 * (jnp.clip(1.25 - su / 100, 0.5, 1) * su).sum() + 1.1 * su[-1] - Q,
      su=rel.LogNormal(mean=[20, 35, 50, 70, 90], cov=0.3), Q=(160, 0.2))  # fmt: skip
def pile(su, Q):
    shaft = []
    for each in su:
        alpha = 1.0 if each <= 25 else 0.5 if each >= 75 else 1.25 - each / 100
        shaft.append(1.2 * alpha * each)
    return sum(shaft) + 1.1 * su[-1] - Q


@case(lambda r, S: (jnp.sort(r) * jnp.arange(4, 0, -1)).max() - S, r=rel.LogNormal(mean=[10] * 4, cov=0.2), S=(20, 0.2))
def brittle_bundle(r, S):
    return max((len(r) - i) * each for i, each in enumerate(sorted(r))) - S


FACTORS = np.array([[1.0, 1.0, 0.5], [1.0, 0.7, 1.0], [1.1, 0.7, 0.5]])


@case(lambda G, Q, W, R: R - (FACTORS @ jnp.stack([G, Q, W])).max(), G=(9, 0.1), Q=(5, 0.3), W=(4, 0.4), R=(30, 0.1))
def load_combinations(G, Q, W, R):
    return R - np.max(FACTORS @ np.array([G, Q, W]))


def _overtopping(H, T, crest):
    xi = 0.3 / jnp.sqrt(H / (1.56 * T**2))
    return crest - H * jnp.where((xi < 1.8) | (H < 0.5), 1.65 * xi, 4 - 1.5 / jnp.sqrt(xi))


@case(_overtopping, H=(1.5, 0.3), T=(5.5, 0.15), crest=(9, 0.03))
def wave_run_up(H, T, crest):
    xi = 0.3 / np.sqrt(H / (1.56 * T**2))
    breaks = xi < 1.8 or H < 0.5
    return crest - H * (1.65 * xi if breaks else 4 - 1.5 / np.sqrt(xi))


def _timber(f, crit, s):
    ratio = jnp.sqrt(f / crit)
    return f * jnp.where(ratio <= 0.75, 1, jnp.where(ratio <= 1.4, 1.56 - 0.75 * ratio, 1 / ratio**2)) - s


@case(_timber, f=(35, 0.2), crit=(40, 0.4), s=(9, 0.2))
def timber_stability(f, crit, s):
    ratio = np.sqrt(f / crit)
    return f * np.select([ratio <= 0.75, ratio <= 1.4], [1, 1.56 - 0.75 * ratio], 1 / ratio**2) - s


def _cracked(M, Mcr, E):
    share = jnp.where((Mcr < M) & (E > 0), 1 - 0.5 * (Mcr / M) ** 2, 0)
    return 30 - 3 * M / E * (1 + 1.5 * share)


@case(_cracked, M=(60, 0.25), Mcr=(55, 0.2), E=(30, 0.1))
def cracked_deflection(M, Mcr, E):
    def deflection(stiffness=1.0):
        return 3 * M / (E * stiffness)

    if Mcr < M and E > 0:
        share = 1 - 0.5 * (Mcr / M) ** 2
        return 30 - share * deflection(stiffness=0.4) - (1 - share) * deflection()
    return 30 - deflection()
