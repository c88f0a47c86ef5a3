"""The static theorem of plastic collapse, solved by Mehrotra's interior-point method for a block of samples.

Find the largest load factor that end moments can balance with -lower <= M <= upper. A member whose load has the free
moment q >= 0 must also keep its parabola below the span's plastic moment. If its ends are u and v below that, this
is exactly (sqrt u + sqrt v)^2 >= 4 q factor, with the hinge at sqrt u / (sqrt u + sqrt v) of its length. The
multipliers of the limits are the rotations of the hinges.

Unlike the simplex method it takes about as many steps for every sample, each with one banded factorisation.
Every array ends in a sample axis. The same steps run in NumPy for one sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import get_namespace, is_traced, materialise
from jaxrel.structures.mechanisms import ElementaryMechanisms


class Settings(NamedTuple):
    # Each pair is for float64 and float32: a relative gap between the lower and the upper bound.
    target: tuple[float, float] = (1e-7, 1e-4)  # at which the steps end: each two digits more cost a step
    accepted: tuple[float, float] = (5e-7, 2e-3)  # beyond which there is no answer
    max_steps: int = 60  # about 7 are usual; a sample that does not converge delays its block for that many
    boundary: float = 0.99  # of the way to the nearest limit: more is faster, until the steps stall
    start: float = 3.0  # the load factor that the first multipliers expect
    lag: float = 0.01  # of the bounds' gap, the least complementarity aimed for: less is faster, and stalls in spans
    # In units of the largest moment. Larger ones take fewer steps, and lose digits beside very strong members.
    stride: float = 10  # about the largest change of a moment in one step
    far: float = 100  # a limit beyond it is treated as infinite


SETTINGS = Settings()


class Limits(NamedTuple):
    """One program, with each member's moments signed so that its own load sags it, and scaled to about 1."""

    upper: Any  # (2, members)
    lower: Any
    span: Any  # (members,)
    free_moment: Any
    sign: Any
    work: Any  # (mechanisms,)


class Solution(NamedTuple):
    factor: Any  # NaN unless the two bounds on it meet
    amounts: Any  # of the elementary mechanisms
    end_hinges: Any  # (2, members)
    span_hinges: Any
    positions: Any  # of the span hinges
    error: Any  # the relative gap between the bounds, plus the equilibrium residual


class _Point(NamedTuple):
    factor: Any
    moments: Any
    slacks: tuple[Any, ...]  # to the upper limits, the lower ones, and those of the spans if any is loaded
    amounts: Any
    multipliers: tuple[Any, ...]


def _sum_members(*arrays: Any) -> Any:
    """Over all but the samples, of arrays over members or their ends."""
    rows = sum(each[0] + each[1] if each.ndim == 3 else each for each in arrays)
    return materialise(materialise(rows).sum(axis=0))


def _max_members(*arrays: Any) -> Any:
    maximum = get_namespace(arrays).maximum
    rows = functools.reduce(maximum, (maximum(each[0], each[1]) if each.ndim == 3 else each for each in arrays))
    return materialise(materialise(rows).max(axis=0))


class _Program:
    def __init__(self, frame: ElementaryMechanisms, limits: Limits) -> None:
        self.frame, self.limits, self.xp = frame, limits, get_namespace(limits)
        self.dtype, loaded = limits.span.dtype, frame.free_moments.any(axis=1)
        self.has_spans = bool(loaded.any())
        masks = [frame.holds, frame.holds, loaded][: 2 + self.has_spans]
        self.masks = [each[..., None].astype(self.dtype) for each in masks]  # of the limits that exist
        self.count = sum(int(each.sum()) for each in masks)

    def compute_rotations(self, amounts: Any) -> Any:
        return self.limits.sign * self.frame.compute_rotations(amounts)

    def compute_internal_work(self, moments: Any) -> Any:
        return self.frame.compute_internal_work(self.limits.sign * moments)

    def build_start(self) -> _Point:
        """No load and no moment, which is feasible and central."""
        limits = self.limits
        slacks = (limits.upper, limits.lower, 4 * limits.span)[: len(self.masks)]
        multipliers = tuple(SETTINGS.start / self.count * a / b for a, b in zip(self.masks, slacks, strict=True))
        return _Point(0 * limits.span[0], 0 * limits.upper, slacks, 0 * limits.work, multipliers)

    def compute_gap(self, point: _Point) -> Any:
        return _sum_members(*(a * b for a, b in zip(point.slacks, point.multipliers, strict=True)))

    def compute_roots(self, point: _Point) -> Any:
        return self.xp.sqrt(self.limits.span - self.limits.upper + point.slacks[0])

    def compute_span_slack(self, roots: Any, factor: Any) -> Any:
        return (roots[0] + roots[1]) ** 2 - 4 * self.limits.free_moment * factor

    def compute_max_moment(self, point: _Point) -> Any:
        return _max_members(abs(point.moments), abs(point.factor) * self.limits.free_moment)

    def build_newton_solver(self, point: _Point, mean_gap: Any) -> Callable[[list[Any]], _Point]:
        """A function from the target products of slacks and multipliers to the step towards them."""
        xp, limits, z = self.xp, self.limits, point.multipliers
        inverses = materialise([1 / each for each in point.slacks[:2]])
        size = xp.maximum(self.compute_max_moment(point), point.factor + 1)
        nearness = mean_gap / (SETTINGS.stride * size) ** 2
        give = materialise(self.masks[0] / (z[0] * inverses[0] + z[1] * inverses[1] + nearness))
        unbalanced = self.compute_rotations(point.amounts)
        missing_work, work, softness = 1 - _sum_members(limits.work * point.amounts), limits.work, 0
        coupling = 0 * give[0]
        if self.has_spans:
            q, roots = 4 * limits.free_moment, materialise(self.compute_roots(point))
            slope, give, coupling, lever, ease = _eliminate_span_limits(roots, give, point.slacks[2], z[2])
            room = self.compute_span_slack(roots, point.factor)
            unbalanced, missing_work = unbalanced - z[2] * slope, missing_work - _sum_members(q * z[2])
            work, softness = work + self.compute_internal_work(q * z[2] * lever), _sum_members(q * q * z[2] * ease)
        solve = self.frame.build_solver(give[0], give[1], coupling)
        unit = solve(work)
        pivot = materialise(1 / (_sum_members(work * unit) + softness))

        def compute_step(products: list[Any]) -> _Point:
            def apply_flex(rotations: Any) -> Any:
                return give * rotations + coupling * rotations[::-1] if self.has_spans else give * rotations

            turn = materialise(unbalanced - products[0] * inverses[0] + products[1] * inverses[1])
            moments, target = apply_flex(turn), missing_work
            if self.has_spans:
                excess = products[2] - z[2] * room
                moments = moments - lever * excess
                span_hinges = z[2] * (lever[0] * turn[0] + lever[1] * turn[1]) + ease * excess
                target = target - _sum_members(q * span_hinges)
            forces = point.factor * limits.work - self.compute_internal_work(point.moments + moments)
            # The matrix becomes singular along the mechanism. Finding the factor first, and again after, keeps digits.
            factor = materialise((target - _sum_members(unit * forces)) * pivot)
            amounts = solve(forces + work * factor)
            more = materialise((target - _sum_members(work * amounts) - softness * factor) * pivot)
            factor, amounts = factor + more, amounts + more * unit
            turn = self.compute_rotations(amounts)
            moments = materialise(moments + apply_flex(turn) - (lever * (z[2] * q * factor) if self.has_spans else 0))
            slacks = [-moments, moments]
            hinges = [(products[i] - z[i] * slacks[i]) * inverses[i] - z[i] for i in (0, 1)]
            if self.has_spans:
                used = slope[0] * moments[0] + slope[1] * moments[1] + q * factor
                slacks.append(self.masks[2] * (room - point.slacks[2] - used))
                hinges.append(span_hinges + z[2] * (lever[0] * turn[0] + lever[1] * turn[1] + ease * q * factor))
            return _Point(factor, moments, tuple(slacks), amounts, materialise(tuple(hinges)))

        return compute_step

    def take_step(self, point: _Point, step: _Point, share: float) -> tuple[_Point, Any]:
        """By the whole step, or by `share` of the way to the nearest limit; and how much of the step that is."""

        def compute_length(values: Any, changes: Any) -> Any:
            rates = [-change / self.xp.where(each > 0, each, 1) for each, change in zip(values, changes, strict=True)]
            return materialise(share / self.xp.maximum(_max_members(*rates), share))

        primal, dual = compute_length(point.slacks, step.slacks), compute_length(point.multipliers, step.multipliers)
        moved = _Point(
            *jax.tree.map(lambda a, b: a + primal * b, point[:3], step[:3]),
            *jax.tree.map(lambda a, b: a + dual * b, point[3:], step[3:]),
        )
        return moved, self.xp.minimum(primal, dual)

    def run_iteration(self, point: _Point, error: Any) -> _Point:
        """A predictor and a corrector. `error` is the gap between the bounds at this point."""
        xp, gap = self.xp, self.compute_gap(point)
        compute_step = self.build_newton_solver(point, gap / self.count)
        trial = compute_step([0 * mask for mask in self.masks])
        predicted, reach = self.take_step(point, trial, 1.0)
        least = xp.minimum(gap, SETTINGS.lag * error * point.factor)
        target = materialise(xp.maximum((self.compute_gap(predicted) / gap) ** 3 * gap, least) / self.count)
        # The correction is scaled by the predictor's step length, since a short predictor is inaccurate.
        parts = zip(self.masks, trial.slacks, trial.multipliers, strict=True)
        step = compute_step([mask * target - reach * a * b for mask, a, b in parts])
        point = self.take_step(point, step, SETTINGS.boundary)[0]
        if self.has_spans:  # their limit is curved, so the step's straight line misses its slack
            room = self.compute_span_slack(self.compute_roots(point), point.factor)
            point = point._replace(slacks=(*point.slacks[:2], xp.maximum(room, point.slacks[2] / 2)))
        return point

    def extract_solution(self, point: _Point) -> Solution:
        """The mechanism's work gives an upper bound, and the moments, scaled to lie within all limits, a lower one."""
        xp, limits, moments, z = self.xp, self.limits, point.moments, point.multipliers
        ends, q = self.compute_rotations(point.amounts), limits.free_moment
        hinges, positions, inner = 0 * q, 0 * q + 0.5, 0 * q
        if self.has_spans:
            roots = self.compute_roots(point)
            at_pins = z[2] * (roots[0] + roots[1]) / roots
            shares = self.masks[2] * xp.maximum(xp.where(self.masks[0] > 0, ends - z[0] + z[1], at_pins), 0)
            hinges, ends = shares[0] + shares[1], self.masks[0] * (ends - shares)
            positions = shares[1] / xp.where(hinges > 0, hinges, 1)
            peak = xp.clip(0.5 + (moments[1] - moments[0]) / xp.where(q > 0, 8 * q * point.factor, 1), 0, 1)
            inner = _compute_span_moment(moments, q * point.factor, peak)
        work = _sum_members(limits.work * point.amounts) + _sum_members(4 * hinges * positions * (1 - positions) * q)
        far = SETTINGS.far * self.compute_max_moment(point)
        at_ends, in_span = xp.minimum(xp.where(ends > 0, limits.upper, limits.lower), far), xp.minimum(limits.span, far)
        upper = _sum_members(abs(ends) * at_ends, hinges * in_span) / work
        to_limit = 1 / _max_members(moments / limits.upper, -moments / limits.lower, inner / limits.span)
        lower = point.factor * to_limit
        residual = self.compute_internal_work(moments) - point.factor * limits.work
        imbalance = _max_members(abs(residual)) * SETTINGS.far / far
        error = abs(1 - lower / upper) + imbalance

        # Where no hinge forms, rotations and moments are both off by about the gap. Their product is far closer.
        moments = moments * to_limit
        at_hinge = _compute_span_moment(moments, q * lower, positions)
        end_yields = abs(ends) * at_ends**2 > (at_ends - xp.sign(ends) * moments) * lower
        span_yields = hinges * in_span**2 > (in_span - at_hinge) * lower
        factor = _sum_members(
            xp.where(end_yields, abs(ends) * at_ends, ends * moments), hinges * xp.where(span_yields, in_span, at_hinge)
        )
        factor = xp.minimum(xp.maximum(factor / work, lower), upper)
        return Solution(factor, point.amounts, ends * end_yields, hinges * span_yields, positions, error)


def _compute_span_moment(moments: Any, free_moment: Any, at: Any) -> Any:
    return moments[0] * (1 - at) + moments[1] * at + 4 * free_moment * at * (1 - at)


def _eliminate_span_limits(roots: Any, give: Any, slack: Any, multiplier: Any) -> tuple[Any, ...]:
    """Each member's 2 by 2 flexibility, with its span's limit eliminated. No difference is taken that could cancel."""
    below, inverses = roots**2, materialise(1 / roots)
    slope = (roots[0] + roots[1]) * inverses
    curvature = multiplier / 2 * (inverses[0] * inverses[1]) ** 3
    shrink = materialise(1 / (1 + curvature * (below[1] ** 2 * give[0] + below[0] ** 2 * give[1])))
    determinant = give[0] * give[1] * shrink
    give = give * shrink + curvature * determinant * below**2
    coupling = curvature * determinant * below[0] * below[1]
    lever = materialise(give * slope + coupling * slope[::-1])
    ease = materialise(1 / (slack + multiplier * (lever[0] * slope[0] + lever[1] * slope[1])))
    give = (slack * give + multiplier * determinant * slope[::-1] ** 2) * ease
    coupling = (slack * coupling - multiplier * determinant * slope[0] * slope[1]) * ease
    return materialise((slope, give, coupling, lever * ease, ease))


def maximise_load(frame: ElementaryMechanisms, *arrays: Any) -> Solution:
    """For the arrays of a `Limits`. A sample that has converged keeps its answer, while the others iterate."""
    program = _Program(frame, Limits(*arrays))
    xp, start = program.xp, program.build_start()
    target, accepted = (pair[program.dtype != np.float64] for pair in (SETTINGS.target, SETTINGS.accepted))

    def should_continue(state: tuple[Any, ...]) -> Any:
        steps, _, error, best = state
        return (steps < SETTINGS.max_steps) & ((best.error > target) & (error == error)).any()

    def take_step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, point, error, best = state
        point = materialise(program.run_iteration(point, error))
        new = program.extract_solution(point)
        is_better = materialise((new.error < best.error) & (best.error > target))
        return steps + 1, point, new.error, jax.tree.map(lambda a, b: xp.where(is_better, a, b), new, best)

    nothing, unknown = start.moments[0], xp.ones_like(start.factor)
    state = np.int32(0), start, unknown, Solution(start.factor, start.amounts, start.moments, nothing, nothing, unknown)
    if is_traced(arrays):
        state = lax.while_loop(should_continue, take_step, state)
    else:
        while should_continue(state):
            state = take_step(state)
    best = state[-1]
    return best._replace(factor=xp.where(best.error <= accepted, best.factor, np.nan))
