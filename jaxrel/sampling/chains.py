"""Markov chains that keep the standard normal distribution below a level of g.

This is the adaptive conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub (2015). A candidate is
sqrt(1 - s^2) u + s z, which leaves the normal distribution unchanged in any dimension, so it is accepted exactly when
g stays below the level. Each coordinate's s follows the seeds' spread, times a factor that aims at 44 % acceptance.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine.evaluation import Stepper
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.hardware.precision import get_namespace, materialise
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_normals
from jaxrel.sampling.simulation import Simulation

MAX_CHAINS = 512  # walked at once: more lower a run's scatter, and raise its cost
MIN_CHAINS = 64  # where many would cost too much
CHAIN_LENGTH = 10  # states of a chain, and so 1 over a level's probability: longer means fewer levels, more correlated


class _Settings(NamedTuple):
    acceptance: float = 0.44  # the published aim: longer steps are refused more often, shorter ones go nowhere
    initial_factor: float = 0.6  # the published start, which the first steps correct
    min_spread: float = 0.02  # of the seeds' spread: lower suits a thinner region, but lets identical seeds stall
    max_numbers: int = 2**19  # in one state of all the chains: more allow more chains on a long u, and take memory
    narrow_spread: float = 0.5  # of the widest spread: higher adapts more coordinates, some of them to chance


_SETTINGS = _Settings()


class _Fixed(NamedTuple):
    keys: Any
    spread: Any
    level: Any
    first_draw: Any


class _State(NamedTuple):
    u: Any  # (CHAIN_LENGTH, dimension, chains), the seeds first; NaN for a chain that is not in use
    g: Any  # (CHAIN_LENGTH, chains), -inf where undefined
    factor: Any


def get_max_chains(dimension: int) -> int:
    return 1 << int(np.clip(_SETTINGS.max_numbers // dimension, MIN_CHAINS, MAX_CHAINS)).bit_length() - 1


def encode_undefined(g: Any) -> Any:
    """Return g with -inf for NaN, which puts it below every level, and with a finite number for a true -inf."""
    xp = get_namespace(g)
    return xp.where(xp.isnan(g), -np.inf, xp.maximum(g, -1e300))


def _propose_candidates(fixed: _Fixed, factor: Any, u: Any, z: Any) -> Any:
    xp = get_namespace(u)
    s = xp.minimum(factor * fixed.spread, 1)[:, None]
    return xp.sqrt(1 - s * s) * u + s * z


def _accept_candidates(fixed: _Fixed, old: _State, u: Any, g: Any) -> _State:
    """The chains' next row, from their last one and the candidates."""
    xp = get_namespace(u)
    g, in_use = encode_undefined(g), ~xp.isnan(u[0])
    accepted = materialise((g <= fixed.level) & in_use)
    u, g = materialise((xp.where(accepted, u, old.u), xp.where(accepted, g, old.g)))
    return _State(u, g, xp.minimum(old.factor * xp.exp(accepted.sum() / in_use.sum() - _SETTINGS.acceptance), 10))


def _ask_points(fixed: _Fixed, state: _State, step: jax.Array) -> tuple[jax.Array, _State]:
    width = state.g.shape[1]
    z = draw_normals(fixed.keys, fixed.first_draw + step * width, width)
    return _propose_candidates(fixed, state.factor, state.u[step], z), state


def _tell_values(fixed: _Fixed, state: _State, step: jax.Array, u: jax.Array, g: jax.Array) -> _State:
    u, g, factor = _accept_candidates(fixed, _State(state.u[step], state.g[step], state.factor), u, g)
    return _State(state.u.at[step + 1].set(u), state.g.at[step + 1].set(g), factor)


_WALK = Stepper(_ask_points, _tell_values)


@platform.kernel(waits=False)
def _repeat_seeds(seeds: jax.Array) -> jax.Array:
    """Storage for a walk's states on an accelerator, so that only the seeds are uploaded."""
    return jax.lax.broadcast(seeds, (CHAIN_LENGTH,))


@platform.kernel()
def _gather_states(u: jax.Array, steps: jax.Array, chains: jax.Array) -> jax.Array:
    return u[steps, :, chains]


def take_states(u: Any, indices: np.ndarray, width: int) -> np.ndarray:
    """Return the states of `width` chains that have these indices, as rows. No others leave an accelerator."""
    if isinstance(u, np.ndarray):
        return u[indices // width, :, indices % width]
    padded = np.pad(indices, (0, -len(indices) % MAX_CHAINS if len(indices) else MAX_CHAINS)).reshape(-1, MAX_CHAINS)
    with placement.leave_host():
        return np.concatenate([_gather_states(u, *np.divmod(each, width)) for each in padded])[: len(indices)]


class Chains:
    """Successive walks on one random stream. The size of the steps carries over from each to the next."""

    def __init__(self, sim: Simulation, stream: int) -> None:
        self._evaluator, self._keys = sim.evaluator, derive_row_keys(sim.seed, sim.problem.dimension, stream)
        self._factor, self._walk_count, self._is_high_dimensional = (
            np.float64(_SETTINGS.initial_factor),
            0,
            sim.is_high_dimensional,
        )

    def walk_chains(self, seeds: np.ndarray, g: np.ndarray, level: float) -> tuple[Any, np.ndarray]:
        """Return the chains' states with g <= level: u for `take_states`, and g with a column for each seed."""
        count, dimension = seeds.shape
        # One width compiles once. On a long u a few chains do not pay for the idle ones, and stay on the host.
        are_few = self._is_high_dimensional and count <= MIN_CHAINS < get_max_chains(dimension)
        width = MIN_CHAINS if are_few else get_max_chains(dimension)
        state = _State(np.empty((CHAIN_LENGTH, dimension, width)), np.zeros((CHAIN_LENGTH, width)), self._factor)
        state.u[0, :, :count], state.u[0, :, count:], state.g[0, :count] = seeds.T, np.nan, g
        # Steps that followed the seeds' chance scatter would bias pf, so only clearly narrow coordinates differ.
        spread = np.clip(state.u[0, :, :count].std(axis=1), _SETTINGS.min_spread, 1)
        spread = np.where(spread < _SETTINGS.narrow_spread * spread.max(), spread / spread.max(), 1)
        fixed = _Fixed(self._keys, spread, np.float64(level), np.int64(self._walk_count * CHAIN_LENGTH * MAX_CHAINS))
        with self._evaluator.select_device(count):
            is_fused = not are_few and self._evaluator.will_fuse(count * (CHAIN_LENGTH - 1))
            start = state._replace(u=_repeat_seeds(state.u[0])) if is_fused and not platform.on_cpu() else state
            walked = is_fused and self._evaluator.run_steps(
                _WALK, fixed, start, CHAIN_LENGTH - 1, on_host=platform.on_cpu()
            )
        in_use = _State(state.u[..., :count], state.g[:, :count], state.factor)
        state = walked or self._walk_on_host(fixed, in_use, width)
        self._factor, self._walk_count = np.float64(state.factor), self._walk_count + 1
        return state.u, np.asarray(state.g)[:, :count]

    def move_points(self, seeds: np.ndarray, g: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the last states of a walk, as rows, and their g."""
        u, values = self.walk_chains(seeds, g, level)
        return take_states(u, np.arange(values.size - len(g), values.size), len(g)), values[-1]

    def _walk_on_host(self, fixed: _Fixed, state: _State, width: int) -> _State:
        (u, g, factor), first = state, int(fixed.first_draw)
        z = self._evaluator.draw_normals(fixed.keys, first, first + (CHAIN_LENGTH - 1) * width)
        for step in range(CHAIN_LENGTH - 1):
            candidates = _propose_candidates(fixed, factor, u[step], z[:, step * width :][:, : g.shape[1]])
            values = self._evaluator.evaluate_uncached(candidates.T)
            u[step + 1], g[step + 1], factor = _accept_candidates(
                fixed, _State(u[step], g[step], factor), candidates, values
            )
        return _State(u, g, factor)
