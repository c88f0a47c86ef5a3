"""Two structures under random shaking, after Xian and Wang (2024), in NumPy alone: a check that owes jaxrel nothing."""

from collections.abc import Callable

import numpy as np

OfRows = Callable[[np.ndarray], np.ndarray]

CUTOFF, FREQUENCIES, SECONDS = 25 * np.pi, 500, 15


def ground(density: float, dt: float) -> np.ndarray:
    """The matrix from u to the acceleration at each time."""
    step = CUTOFF / FREQUENCIES
    phases = np.outer(dt * np.arange(round(SECONDS / dt)), step * (np.arange(FREQUENCIES) + 0.5))
    return np.sqrt(2 * density * step) * np.hstack([np.cos(phases), np.sin(phases)])


def damper(dt: float = 0.01) -> OfRows:
    waves = ground(5e-3, dt)

    def g(rows: np.ndarray) -> np.ndarray:
        x, v, peak = np.zeros((3, len(rows)))
        for a in waves @ rows.T:
            v += dt * (-a - v - 100 * x - 800 / 3000 * np.sign(v) * abs(v) ** 0.3)
            x += dt * v
            peak = np.maximum(peak, abs(x))
        return 0.06 - peak

    return g


def building(dt: float = 0.005, mass: float = 8000, stiffness: float = 1e7) -> OfRows:
    waves, drift_of = ground(8.5e-4, dt), np.eye(6) - np.eye(6, k=-1)
    first, *_, last = np.sqrt(np.linalg.eigvalsh(stiffness / mass * drift_of.T @ drift_of))
    of_mass, of_stiffness = 0.1 * first * last / (first + last), 0.1 / (first + last)

    def g(rows: np.ndarray) -> np.ndarray:
        v, drift, rate, z, peak = np.zeros((5, 6, len(rows)))
        for a in waves @ rows.T:
            shear = stiffness * (0.1 * drift + 0.9 * z + of_stiffness * rate)
            v += dt * (-a - of_mass * v - drift_of.T @ shear / mass)
            rate = drift_of @ v
            drift += dt * rate
            z += dt * (rate - (abs(rate) * z + rate * abs(z)) / 2.5e-3)
            peak = np.maximum(peak, abs(drift))
        return 0.015 - peak.max(axis=0)

    return g


def subset_run(g: OfRows, seed: int, chains: int = 400) -> float:
    """One plain run of subset simulation, with ten states a chain and a fixed step."""
    rng = np.random.default_rng(seed)
    u, probability = rng.standard_normal((10 * chains, 2 * FREQUENCIES)), 1.0
    values = g(u)
    while (level := np.sort(values)[chains]) > 0:
        best = np.argsort(values)[:chains]
        states = [(u[best], values[best])]
        for _ in range(9):
            old, old_values = states[-1]
            new = 0.9 * old + np.sqrt(1 - 0.9**2) * rng.standard_normal(old.shape)
            moves = (new_values := g(new)) < level
            states.append((np.where(moves[:, None], new, old), np.where(moves, new_values, old_values)))
        u, values, probability = *map(np.concatenate, zip(*states, strict=True)), probability / 10
    return probability * np.mean(values <= 0)
