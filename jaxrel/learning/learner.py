"""The loop of active learning: fit, measure the uncertainty, and run the solver where that helps most."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.progress import show_progress
from jaxrel.learning import designs
from jaxrel.learning.audit import Audit, MissedMode
from jaxrel.learning.features import get_logarithmic, select_maximin
from jaxrel.learning.learning_function import Uncertainty
from jaxrel.learning.output_model import OutputModel
from jaxrel.learning.posterior import Posterior
from jaxrel.learning.reporting import Outcome, build_estimate, compute_interval
from jaxrel.learning.settings import SETTINGS, count_solver_inputs, find_solver_coordinates, get_default_budget
from jaxrel.learning.surrogate_sampling import NEGLIGIBLE, Pool, PoolSampler, to_beta
from jaxrel.learning.target import Target
from jaxrel.learning.training_data import OutOfRunsError, TrainingData
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.mixture import Component, scale_shares
from jaxrel.sampling.resampling import resample_systematically

_MAX_ANCHORS = 64  # design points of an analysis that stay in the proposal: each slows every weight


class SolverLearner:
    """Learns the outputs of a problem's solver, or its g, from the stored runs and from as many more as pf needs.

    Args:
        problem: Its variables set the scales of the inputs.
        analyze: The public function, which samples the surrogate independently of the learner's own sampler.
        spans: The range of each parameter of the solver that will differ between the problems given to `refine`.
        seed: Decides the points.
        batch: The runs in a round. The default follows the solver's workers.
    """

    def __init__(
        self, problem: Problem, analyze: Callable[..., Estimate], *, spans: designs.Spans | None = None, seed: int = 0,
        batch: int | None = None,
    ) -> None:  # fmt: skip
        problem, self._spans = problem.split_solver(), dict(spans or {})
        self._analyze, self._seed, self._batch, self._rng = analyze, seed, batch, np.random.default_rng(seed)
        solver = problem.model.solver
        assert solver
        varying = *solver.variable_names, *self._spans
        self._input_shapes = {name: shape for name, shape in solver.input_shapes.items() if name in varying}
        self._target, self._is_active = Target(problem, self._input_shapes), find_solver_coordinates(problem)
        self._span_size = sum(math.prod(solver.input_shapes[name]) for name in self._spans)
        self._size = count_solver_inputs(problem) + self._span_size
        self.data = TrainingData(
            self._target, designs.fit_feature_map(self._target, self._spans, self._size), self._rng
        )
        self._models = [OutputModel(columns, solver.is_margin) for columns in _group_columns(problem)]
        self._sampler, self._levels = PoolSampler(problem.dimension, self._rng), designs.find_levels(self._target)
        self._set_anchors([])
        self._audit_design = designs.draw_audit_design(self._is_active, np.random.default_rng([seed, 1]))
        self._radius = self._audited = 0.0  # in features, of the runs that train; and the half-width that has passed
        self._next_noise_test, self._is_calibrated = 2 * self._size + 10, False

    def emulate(self, problem: Problem) -> Problem:
        """The problem with the surrogate, as `refine` left it, in the place of the solver."""
        return problem.split_solver().replace(solver=self._posterior.build_emulator())

    def refine(
        self, problem: Problem, *, tolerance: float = 0.05, max_calls: int | None = None,
        target_cov: float | None = None,
    ) -> Estimate:  # fmt: skip
        """Add runs until pf of `problem` is within `tolerance`, and sample the surrogate to `target_cov`."""
        self._target_cov = target_cov or SETTINGS.sampling_share * tolerance
        original, problem, data = problem, problem.split_solver(), self.data
        if changed := [name for name, each in data.fixed.items() if np.any(problem.model.parameters[name] != each)]:
            raise ValueError(f"The solver's parameter {changed[0]!r} has changed, but is not among the spans.")
        budget, first_call = get_default_budget(problem) if max_calls is None else max_calls, data.calls
        self._target, self._tolerance, data.max_calls = (
            Target(problem, self._input_shapes),
            tolerance,
            first_call + budget,
        )
        # However many workers there are, learning needs several rounds.
        self._step = self._batch or max(min(data.solver.workers, get_default_budget(problem) // 8, budget // 4), 1)
        self._missed_mode: MissedMode | None = None
        self._history: list[tuple[float, ...]] = []
        with show_progress(budget, "calls") as report:
            self._start()
            analysis = self._iterate(problem, data.calls > first_call, lambda: report(data.calls - first_call))
        if not (is_converged := analysis is not None):
            self._assess_finely()
            if self._uncertainty.value > NEGLIGIBLE and self._has_both_sides:
                analysis = self._analyze_surrogate(problem, is_rough=True)
        is_exhausted = data.remaining_calls <= 0
        run_g = self._target.evaluate_runs(data.inputs, data.outputs, self._compute_rare_center()[None])[0]
        outcome = Outcome(
            self._uncertainty, analysis, self._has_both_sides, is_converged, is_exhausted, self._missed_mode, tolerance,
            run_g,
        )  # fmt: skip
        return build_estimate(original, self.emulate(problem), data, outcome, self._history, data.calls - first_call)

    def _iterate(self, problem: Problem, has_new_runs: bool, report: Callable[[], None]) -> Estimate | None:
        """Return the analysis of the converged surrogate; None if there is none."""
        data, confirmed_at = self.data, math.inf
        while True:
            self._refit_and_assess()
            if self._is_within(self._tolerance):
                try:
                    if self._audit():
                        confirmed_at = math.inf
                        continue
                except OutOfRunsError:
                    self._refit_and_assess()
                    return None
                is_trusted = not has_new_runs and (self._is_calibrated or self._is_within(self._tolerance / 2))
                confirmed_at = min(confirmed_at, data.calls + (0 if is_trusted else SETTINGS.confirmations))
                if data.calls >= confirmed_at:
                    if self._uncertainty.high < NEGLIGIBLE:
                        return None
                    if analysis := self._confirm(problem):
                        return analysis
                    confirmed_at = math.inf
            else:
                confirmed_at = math.inf
            run_count, has_new_runs = len(data.inputs), True
            if data.remaining_calls > 0:
                self._run_next_batch()
            if len(data.inputs) == run_count:
                return None
            report()

    def _start(self) -> None:
        """Run the points of the initial design that stored runs do not replace."""
        data, target = self.data, self._target
        data.absorb_store()
        if self._radius:
            return
        rng, count = np.random.default_rng([self._seed, 2]), self._size + 5 + self._span_size
        u = designs.draw_initial_design(self._is_active, self._levels, self._step * math.ceil(count / self._step), rng)
        parameters = designs.draw_parameters(target, self._spans, len(u), rng)
        features = get_logarithmic(data.feature_map.transform(target.to_inputs(target.to_values(u) | parameters)))
        radius, rows = np.nanmax(np.linalg.norm(features, axis=1)), np.arange(len(u))
        # A journal shows its runs only once a point is missing from it, so a few points go first.
        for size in max(self._step, 2), len(u):
            if data.stored_count:
                known = get_logarithmic(data.features[data.select_training_runs(radius)])
                rows = rows[designs.select_uncovered(features[rows], known, len(u))]
            data.run_with_retries(
                target, u[rows[:size]], {name: each[rows[:size]] for name, each in parameters.items()}
            )
            rows = rows[size:]
            data.absorb_store()
        if (~data.is_undefined[data.select_training_runs(radius)]).sum() < 2:
            raise ValueError(
                f"g was undefined (NaN) in {data.is_undefined.sum()} of the first {data.calls} calls, so there is "
                "nothing to learn from. Check that the model runs with every variable at its median."
            )
        self._radius = float(radius)

    def _refit_and_assess(self) -> None:
        """Refit to the runs, and measure the uncertainty roughly."""
        data, target = self.data, self._target
        for _ in range(2):  # again if stored runs lie in a failure region that is farther out
            indices = data.select_training_runs(self._radius)
            self._posterior = Posterior(self._models, data, indices, target)
            pool = self._sampler.adapt(self._posterior, target)
            rare = self._draw_rare_points(pool, 16)
            distances = np.linalg.norm(self._to_coordinates(rare), axis=1)
            if len(rare) and pool.probability > NEGLIGIBLE:
                self._radius = max(self._radius, SETTINGS.training_radius * float(np.median(distances)))
            if len(data.select_training_runs(self._radius)) == len(indices):
                break
        g = target.evaluate_runs(data.inputs[indices], data.outputs[indices], np.vstack([0 * pool.u[0], rare]))
        self._has_both_sides = bool(
            (g > 0).any() and (g <= 0 if data.solver.undefined == "unknown" else ~(g > 0)).any()
        )
        self._measure(pool, max(SETTINGS.rough_points, 4 * self._step))
        self._history.append(
            (len(data.inputs), *compute_interval(self._uncertainty, self._has_both_sides, len(indices)))
        )

    def _measure(self, pool: Pool, point_count: int) -> None:
        self._uncertainty = Uncertainty(
            self._posterior, self._target, pool, self._sampler.terms, point_count, self._rng
        )

    def _assess_finely(self) -> None:
        self._measure(self._sampler.draw(self._posterior, self._target, SETTINGS.fine_draws), SETTINGS.fine_points)

    def _is_within(self, error: float) -> bool:
        return self._uncertainty.high < NEGLIGIBLE or (self._uncertainty.error <= error and self._has_both_sides)

    def _confirm(self, problem: Problem) -> Estimate | None:
        """The analysis of the surrogate, if the tolerance also holds in the regions that it finds."""
        self._assess_finely()
        if not self._is_within(self._tolerance):
            return None
        analysis = self._analyze_surrogate(problem)
        self._assess_finely()
        pool = self._uncertainty.pool
        allowed = 4 * math.hypot(pool.standard_error, analysis.cov * analysis.pf) + self._tolerance * analysis.pf
        if not self._is_within(self._tolerance):
            return None
        if self._uncertainty.side < 0:  # `analyze` does not resolve the probability of a rare survival
            pool = self._sampler.draw(self._posterior, self._target, 4 * SETTINGS.fine_draws)
            pf, error = 1 - pool.probability, 2 * pool.standard_error
            analysis = dataclasses.replace(analysis, pf=pf, ci=(pf - error, pf + error))
        elif abs(analysis.pf - pool.probability) > allowed:
            return None
        self._is_calibrated = True
        return analysis

    def _analyze_surrogate(self, problem: Problem, is_rough: bool = False) -> Estimate:
        target_cov, max_calls = self._target_cov, SETTINGS.max_surrogate_calls
        if is_rough:
            target_cov, max_calls = max(target_cov, SETTINGS.rough_cov), max_calls // 10
        with routes.expect_single_use():
            analysis = self._analyze(self.emulate(problem), target_cov=target_cov, max_calls=max_calls, seed=self._seed)
        results = analysis, *getattr(analysis.system, "components", {}).values()
        points = sorted((point for each in results for point in each.design_points), key=lambda point: point.beta)
        fitted = getattr(analysis.get_sampler(), "fitted", None)
        anchors = [Component.isotropic(1, point.u) for point in points[:_MAX_ANCHORS]]
        self._set_anchors([*scale_shares(anchors), *scale_shares(fitted.proposal[:_MAX_ANCHORS] if fitted else [])])
        return analysis

    def _set_anchors(self, anchors: list[Component]) -> None:
        """With one at each rare value of a discrete input, where the surrogate may be uncertain unseen."""
        axes = np.eye(self._target.dimension)
        rare = [level * axes[at] for at, own in self._levels.items() for level in own if abs(level) > 2]
        self._sampler.anchors = [*anchors, *scale_shares([Component.isotropic(1, each) for each in rare])]

    def _audit(self) -> bool:
        """Run far points in all directions, however sure the surrogate is. Return whether it must learn from any."""
        data, target, uncertainty = self.data, self._target, self._uncertainty
        reach = min(to_beta(self._tolerance * uncertainty.value), SETTINGS.farthest - 3 * SETTINGS.overshoot)
        if (min_width := reach - SETTINGS.overshoot / 2) <= self._audited:
            return False
        # The widths lie on a grid, since an earlier analysis may have paid for a design that is wide enough.
        widths = SETTINGS.overshoot * (math.ceil(min_width / SETTINGS.overshoot) + np.arange(8))
        is_stored = [data.are_known(target.to_inputs(target.to_values(each * self._audit_design))) for each in widths]
        width = widths[np.argmax(is_stored if any(is_stored) else widths >= reach + SETTINGS.overshoot)]
        u = width * self._audit_design
        if self._is_active.sum() < SETTINGS.audit_from:
            if any(is_stored):
                data.run(target.to_inputs(target.to_values(u)))
            elif len(data.run_with_retries(target, u)) < len(u):
                raise OutOfRunsError
            self._audited = width
            return True
        mode = None
        if uncertainty.side > 0:
            u[:, ~self._is_active] = self._compute_rare_center()[~self._is_active]
            mode = Audit(data, self._posterior, target, reach).find_missed_mode(u, self._rng)
        self._missed_mode = mode and mode._replace(probability=mode.probability + uncertainty.value)
        if mode is None:
            self._audited = width
            return False
        self._sampler.anchors = [*self._sampler.anchors, Component.isotropic(1, mode.beta * mode.direction)]
        data.run(target.to_inputs(target.to_values(mode.points)))
        return True

    def _run_next_batch(self) -> None:
        """Make the next batch of runs."""
        data, uncertainty, fitted = self.data, self._uncertainty, np.flatnonzero(self._posterior.is_fitted)
        count = self._step * math.ceil((1 + len(fitted) // SETTINGS.runs_per_step) / self._step)
        u = uncertainty.select_points(count)
        if uncertainty.error <= self._tolerance and not self._has_both_sides:
            u = u[:0]
        u = np.concatenate([u, self._select_checks(count - len(u))])
        runs = data.run_with_retries(self._target, u)
        is_usable = np.isfinite(data.outputs[runs]).all(axis=1)
        for model in self._models if is_usable.any() else ():
            model.record_residuals(data.features[runs[is_usable]], data.outputs[runs[is_usable]])
        is_noisy = uncertainty.noise_share > 0.5 and uncertainty.error > self._tolerance
        if is_noisy and len(fitted) >= self._next_noise_test and is_usable.any():
            self._test_noise(u[: len(runs)][is_usable], runs[is_usable])
        data.absorb_store()

    def _test_noise(self, u: np.ndarray, runs: np.ndarray) -> None:
        """Run points just beside these runs."""
        data, rows = self.data, np.arange(max(SETTINGS.replicates, self._step)) % len(u)
        offsets = designs.draw_directions(len(rows), u.shape[1], self._rng) * SETTINGS.replicate_offset
        replicates = data.run_with_retries(self._target, u[rows] + offsets)
        pairs = np.array([runs[rows][: len(replicates)], replicates])
        pairs = pairs[:, np.isfinite(data.outputs[replicates]).all(axis=1) & (pairs[0] != pairs[1])].ravel()
        for model in self._models if len(pairs) else ():
            model.test_noise(data.features[pairs], data.outputs[pairs])
        self._next_noise_test = 2 * len(data.inputs)

    def _select_checks(self, count: int) -> np.ndarray:
        """Where nothing is uncertain: likely points of the rarer outcome, which test that it is real, or far points."""
        candidates = self._draw_rare_points(self._uncertainty.pool, 16 * count)
        if count and (not len(candidates) or self._uncertainty.high < NEGLIGIBLE):
            candidates = np.zeros((SETTINGS.directions, len(self._is_active)))
            directions = designs.draw_directions(len(candidates), int(self._is_active.sum()), self._rng)
            candidates[:, self._is_active] = (
                SETTINGS.farthest * self._rng.uniform(0.7, 1, (len(candidates), 1)) * directions
            )
        return candidates[select_maximin(self._to_coordinates(candidates), get_logarithmic(self.data.features), count)]

    def _draw_rare_points(self, pool: Pool, count: int) -> np.ndarray:
        if not (count and pool.probability):
            return pool.u[:0]
        return pool.u[resample_systematically(pool.weights * pool.rare, count, self._rng)]

    def _compute_rare_center(self) -> np.ndarray:
        """The mean of u given the rarer outcome."""
        pool = self._uncertainty.pool
        return (pool.weights * pool.rare) @ pool.u / (pool.probability or 1)

    def _to_coordinates(self, u: np.ndarray) -> np.ndarray:
        """The features of points in which distances are measured."""
        inputs = self._target.to_inputs(self._target.to_values(u)) if len(u) else self.data.inputs[:0]
        return get_logarithmic(self.data.feature_map.transform(inputs))


def _group_columns(problem: Problem) -> Iterator[slice]:
    """The columns of the outputs that share a process."""
    start = 0
    for size in map(math.prod, problem.model.output_shapes.values()):
        step = size if size > SETTINGS.max_separate else 1
        yield from (slice(first, first + step) for first in range(start, start + size, step))
        start += size
