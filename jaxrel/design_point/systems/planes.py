"""The tangent planes of many components, from searches that run as one batch.

Each component is searched from the origin. Wide samples then show where a component fails short of its planes, as
`2 - abs(x)` does on its other side, and it is searched again from there. What still has no plane is measured, and
gets tangents.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from jaxrel.design_point.form import descent
from jaxrel.design_point.form.descent import dot_rows
from jaxrel.design_point.systems.slabs import MAX_SCORE, Slabs
from jaxrel.model.components import Components


class Settings(NamedTuple):
    max_numbers: int = 2**26  # components times variables: bounds the memory of the planes, at 512 MB for one each
    batch_numbers: int = 2**19  # in a batch of searches: more spread the cost of a step, and leave the cache
    plain_steps: int = 12  # of Hasofer-Lind and Rackwitz-Fiessler: they are far cheaper than the safeguarded steps...
    safeguarded_steps: int = 40  # ...of which more let a search converge on a more curved surface
    probe_steps: int = 10  # of them, to judge whether planes will fit: more take longer, and reject fewer
    tolerance: float = 1e-3  # on a search's last step; beta is good to about its square
    max_step: float = 8.0  # longer reaches a remote plane sooner, and overshoots a curved surface further
    same_plane: float = 0.98  # the cosine between normals: lower merges a component's distinct modes
    scan_samples: tuple[int, int] = (192, 8192)  # the minimum and maximum at each scale...
    scan_operations: int = 3 * 10**7  # ...within so many operations: more find smaller regions, and take longer
    scan_scales: tuple[float, ...] = (0.6, 1.0)  # times the least beta: wider find remoter, less significant modes
    explained: float = 0.5  # of beta, that a failed sample may lie short of a plane: less starts more searches in vain
    tangent_steps: int = 8  # of a search that collects tangents: more lay planes closer to the design point
    on_surface: float = 0.5  # the distance at which a point's plane counts as a tangent: more keeps worse ones
    max_rounds: int = 8  # each can add one plane to every component
    probed: int = 8  # components that show whether planes will fit: more judge better, and waste more if they do not
    probe_samples: int = 128  # the same trade, for the samples that choose and try them
    jump_shortfall: float = 0.05  # of beta: a failed sample so far short of its planes is tested for a jump on its ray
    jump_rays: int = 24  # that are tested: more find a rarer jump, and cost calls
    jump_bisections: int = 18  # more tell a steeper slope from a jump
    min_jump: float = 0.02  # of the margin at the origin: lower takes more margins from the planes' route
    calls_per_component: int = 6  # that the budget must allow a component: fewer begin searches that cannot end


SETTINGS = Settings()


class Planes(NamedTuple):
    """Half-spaces `normals @ v >= betas`, each of which stands for a mode of the component in `owners`.

    With `slabs`, each lies in the scenario that its row of `slab_indices` gives, and v is that scenario's. Otherwise
    v is u.
    """

    owners: np.ndarray
    normals: np.ndarray
    betas: np.ndarray
    unexplained: np.ndarray = np.zeros(0)  # for each component, a rough probability of the failures without a plane
    tangents: "Planes | None" = None  # for samplers: more planes, where a surface curves away from these
    slabs: Slabs | None = None
    slab_indices: Any = None

    @property
    def scenario_probabilities(self) -> np.ndarray:
        return self.slabs.compute_probability(self.slab_indices) if self.slabs else np.ones(len(self.betas))

    @property
    def probabilities(self) -> np.ndarray:
        return self.scenario_probabilities * ndtr(-self.betas)

    def take(self, indices: np.ndarray) -> "Planes":
        rows = {name: getattr(self, name)[indices] for name in ("owners", "normals", "betas")}
        return self._replace(**rows, slab_indices=self.slabs and self.slab_indices[indices])

    def with_tangents(self) -> "Planes":
        return join_planes([self, self.tangents])._replace(unexplained=self.unexplained) if self.tangents else self

    def shift_heights(self, heights: np.ndarray, u: np.ndarray) -> np.ndarray:
        """From `normals @ u.T`, the heights in each plane's v; -inf outside its scenario. It overwrites `heights`."""
        if not self.slabs:
            return heights
        offsets, is_inside = self.slabs.compute_offsets(u)
        offsets = offsets.astype(heights.dtype)
        for index in self.slab_indices.T:
            (rows,) = np.nonzero(index >= 0)
            along = dot_rows(self.normals[rows], self.slabs.normals[index[rows]]).astype(heights.dtype)[:, None]
            heights[rows] = np.where(is_inside[index[rows]], heights[rows] + along * offsets[index[rows]], -np.inf)
        return heights


def can_search(components: Components, max_calls: float) -> bool:
    fits_memory = components.count * components.evaluator.model.dimension <= SETTINGS.max_numbers
    fixed = 3 * SETTINGS.probe_samples + len(SETTINGS.scan_scales) * SETTINGS.scan_samples[0]
    has_gradients = not components.evaluator.model.cost.calls_python
    return has_gradients and fits_memory and max_calls >= fixed + SETTINGS.calls_per_component * components.count + 1000


def estimate_misfit(components: Components, rng: np.random.Generator) -> float:
    """How far the likeliest components' surfaces lie from their planes, in standard deviations.

    It is infinite if they have no planes, or if the margins are not those of g.
    """
    u = rng.standard_normal((SETTINGS.probe_samples, components.evaluator.model.dimension))
    margins = components.evaluate(u)
    if components.system is None and not components.is_minimum(margins, u):
        return np.inf
    with np.errstate(all="ignore"):
        rough_betas = np.nan_to_num(margins.mean(axis=0) / margins.std(axis=0), nan=np.inf)
    indices = np.argsort(rough_betas, kind="stable")[: SETTINGS.probed]
    starts = u[np.nan_to_num(margins[:, indices]).argmin(axis=0)]
    planes, slopes = search_planes(components, starts, indices, np.inf, is_probe=True)
    if len(planes.betas) <= len(indices) / 2:
        return np.inf
    at = np.arange(len(u)) % len(planes.betas)
    u += (planes.betas[at] - dot_rows(u, planes.normals[at]))[:, None] * planes.normals[at]
    gaps = components.evaluate(u)[np.arange(len(u)), planes.owners[at]] / slopes[at]
    return float(np.quantile(np.nan_to_num(abs(gaps), nan=1e9, posinf=1e9), 0.68))


def find_planes(
    components: Components, max_calls: float, rng: np.random.Generator, in_scenarios: Planes | None = None
) -> Planes:
    """`max_calls` is for the evaluator's whole count. The planes `in_scenarios` are among those returned."""
    dimension, searched = components.evaluator.model.dimension, np.arange(components.count)
    remaining, operations = max_calls - components.evaluator.calls, components.evaluator.model.cost.operations
    requested = min(SETTINGS.scan_operations // operations, remaining // 16)
    pairs = int(np.clip(requested, *SETTINGS.scan_samples)) // 2
    last_call = max_calls - len(SETTINGS.scan_scales) * 2 * pairs
    found = [search_planes(components, np.broadcast_to(0.0, (len(searched), dimension)), searched, last_call)[0]]
    scan = _Scan(components, float(np.clip(found[0].betas.min(initial=6.0), 2.0, None)), pairs, rng)
    if in_scenarios:
        scan.add_planes(in_scenarios)
    for _ in range(SETTINGS.max_rounds):
        scan.add_planes(found[-1])
        searched, starts = scan.select_starts(searched)
        planes = search_planes(components, starts, searched, max_calls)[0]
        found.append(planes.take(is_new_plane(planes, found)))
        if not len(searched := found[-1].owners):
            break
    scan.add_planes(found[-1])
    tangents = _collect_tangents(components, *scan.select_starts(np.arange(components.count)), found, max_calls)
    unexplained = scan.estimate_unexplained()
    unexplained[scan.find_hidden_jumps(in_scenarios and in_scenarios.slabs, max_calls, rng)] = 1.0
    found = [*found, in_scenarios] if in_scenarios else found
    return join_planes(found)._replace(unexplained=unexplained, tangents=tangents)


def _collect_tangents(
    components: Components, indices: np.ndarray, u: np.ndarray, known: list[Planes], max_calls: float
) -> Planes | None:
    """The planes that a search passes on its way from each of these failed samples, which no known plane explains."""
    found: list[Planes] = []
    for _ in range(SETTINGS.tangent_steps):
        if not 0 < len(u) <= max_calls - components.evaluator.calls:
            break
        normal, gap, _ = descent.normalise_gradients(*components.evaluate_with_gradients(u, indices))
        betas = gap - dot_rows(u, normal)
        is_usable = (betas > 0) & (betas < MAX_SCORE)
        planes, is_near = Planes(indices, -normal, betas).take(is_usable), abs(gap[is_usable]) < SETTINGS.on_surface
        found.append(planes.take(is_near & is_new_plane(planes, known + found)))
        indices, u = planes.owners, planes.betas[:, None] * planes.normals
    return join_planes(found) if found else None


def join_planes(parts: list[Planes]) -> Planes:
    owners, normals, betas = (np.concatenate([each[field] for each in parts]) for field in range(3))
    if not (first := next((each for each in parts if each.slabs), None)):
        return Planes(owners, normals, betas)
    width = first.slab_indices.shape[1]
    indices = [each.slab_indices if each.slabs else np.full((len(each.betas), width), -1) for each in parts]
    return Planes(owners, normals, betas, slabs=first.slabs, slab_indices=np.concatenate(indices))


def is_new_plane(planes: Planes, earlier: list[Planes]) -> np.ndarray:
    is_new = np.ones(len(planes.owners), bool)
    for each in earlier:
        _, own, other = np.intersect1d(planes.owners, each.owners, return_indices=True)
        is_new[own] &= dot_rows(planes.normals[own], each.normals[other]) < SETTINGS.same_plane
    return is_new


class _Scan:
    """Wide samples, and for each component how far short of all its planes each failed one lies, in betas."""

    def __init__(self, components: Components, beta: float, pairs: int, rng: np.random.Generator) -> None:
        self._components, self._scales = components, beta * np.array(SETTINGS.scan_scales)
        half = rng.standard_normal((pairs, components.evaluator.model.dimension))
        self._points = np.concatenate([sign * scale * half for scale in self._scales for sign in (1, -1)])
        batch_count = max(2 * len(self._scales), len(self._points) * components.count // (8 * SETTINGS.batch_numbers))
        is_failed = [~(components.evaluate(rows) > 0) for rows in np.array_split(self._points, batch_count)]
        self._shortfalls = np.where(np.concatenate(is_failed).T.copy(), np.float32(np.inf), np.float32(0))

    def add_planes(self, planes: Planes) -> None:
        order, size = np.argsort(planes.owners, kind="stable"), 8 * SETTINGS.batch_numbers // len(self._points)
        for part in (planes.take(order[first : first + size]) for first in range(0, len(order), size)):
            betas, (owners, firsts) = part.betas[:, None], np.unique(part.owners, return_index=True)
            heights = part.shift_heights(part.normals @ self._points.T, self._points)
            shortfalls = (betas - heights) / np.maximum(abs(betas), 1)
            shortfalls = np.minimum.reduceat(shortfalls, firsts) if len(owners) < len(betas) else shortfalls
            self._shortfalls[owners] = np.minimum(self._shortfalls[owners], shortfalls)

    def find_hidden_jumps(self, slabs: Slabs | None, max_calls: float, rng: np.random.Generator) -> np.ndarray:
        """The components that jump to failure short of their planes, and at no boundary of `slabs`.

        It reads no condition, so it also finds one inside a loop. Wide samples cannot measure what lies behind it.
        """
        candidates = np.flatnonzero(self._shortfalls > SETTINGS.jump_shortfall)
        remaining = max_calls - self._components.evaluator.calls
        count = min(SETTINGS.jump_rays, remaining // (SETTINGS.jump_bisections + 2))
        indices = rng.choice(candidates, int(np.clip(count, 0, len(candidates))), replace=False)
        if not len(indices):
            return indices
        owners, samples = np.divmod(indices, len(self._points))
        ends = np.stack([0 * self._points[samples], self._points[samples]])  # of each ray: safe, then failed
        at_origin, rays = self._components.evaluate(ends[0, :1])[0, owners], np.arange(len(owners))
        margins = np.stack([at_origin, self._components.evaluate(ends[1])[rays, owners]])
        for _ in range(SETTINGS.jump_bisections):
            if not len(rays := rays[np.ptp(margins[:, rays], axis=0) > SETTINGS.min_jump * at_origin[rays]]):
                break
            middle = ends[:, rays].mean(axis=0)
            values = self._components.evaluate(middle)[np.arange(len(rays)), owners[rays]]
            side = (~(values > 0)).astype(int)
            ends[side, rays], margins[side, rays] = middle, values
        rays = rays[np.isfinite(margins[:, rays]).all(axis=0) & (at_origin[rays] > 0)]
        if slabs:
            rays = rays[np.equal(*(slabs.compute_offsets(each[rays])[1] for each in ends)).all(axis=0)]
        return owners[rays]

    def select_starts(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these components fail where no plane is, and the sample at which that is clearest."""
        candidates = candidates[self._shortfalls.max(axis=1, initial=0)[candidates] > SETTINGS.explained]
        return candidates, self._points[self._shortfalls.argmax(axis=1)[candidates]]

    def estimate_unexplained(self) -> np.ndarray:
        """A half-space at beta holds the share Phi(-beta / scale) of wide samples, in any dimension.

        A region of another shape is measured by the samples' weights, which can do so only in a few dimensions.
        """
        is_left = self._shortfalls > SETTINGS.explained
        fractions = is_left.reshape(len(is_left), len(self._scales), -1).mean(axis=-1)
        scales, squares = self._scales[:, None], dot_rows(self._points, self._points)
        ratios = logsumexp(squares / 2 * (1 - scales**-2) - self._points.shape[1] * np.log(scales), axis=0)
        weights = np.exp(-ratios) * len(self._scales) / len(squares)
        return np.maximum(ndtr(self._scales * ndtri(fractions)).max(axis=1), np.einsum("ij,j->i", is_left, weights))


def search_planes(
    components: Components, starts: np.ndarray, indices: np.ndarray, last_call: float, is_probe: bool = False
) -> tuple[Planes, np.ndarray]:
    """The planes of the searches that converged, and their margins' slopes."""
    normals, (betas, slopes) = np.empty(starts.shape), np.full((2, len(starts)), np.nan)
    size = max(SETTINGS.batch_numbers // starts.shape[1], 1)
    steps = SETTINGS.probe_steps if is_probe else SETTINGS.safeguarded_steps
    for first in range(0, len(starts), size):
        part = slice(first, first + size)
        batch = _Batch(components, indices[part], last_call, (normals[part], betas[part], slopes[part]))
        batch.take_safeguarded_steps(*batch.take_plain_steps(starts[part]), steps)
    converged = abs(betas) < MAX_SCORE
    return Planes(indices, normals, betas).take(converged), slopes[converged]


class _Batch:
    """Searches that write each plane, as they converge, into `results`: the normals, betas and slopes."""

    def __init__(self, components: Components, indices: np.ndarray, last_call: float, results: Any) -> None:
        self._components, self._chosen, self._last_call, self._results = components, indices, last_call, results

    def _is_within_budget(self, searches: int) -> bool:
        evaluator = self._components.evaluator
        return 0 < searches * evaluator.calls_per_gradient <= self._last_call - evaluator.calls

    def _store_planes(self, rows: np.ndarray, gradient: np.ndarray, beta: np.ndarray, slope: np.ndarray) -> None:
        for result, value in zip(self._results, (-gradient, beta, slope), strict=True):
            result[rows] = value

    def take_plain_steps(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For as long as each is much shorter than the last. Returns the searches that are left, and their points."""
        rows, last = np.arange(len(u)), np.full(len(u), np.inf)
        left = [(rows[:0], u[:0])]
        for _ in range(SETTINGS.plain_steps):
            if not self._is_within_budget(len(rows)):
                break
            values, gradients = self._components.evaluate_with_gradients(u, self._chosen[rows])
            normal, gap, slope = descent.normalise_gradients(values, gradients)
            beta = gap - dot_rows(u, normal)
            step_limit = SETTINGS.max_step + np.maximum(abs(gap - beta), 0) * np.isfinite(last)
            end = normal * -np.clip(beta, -step_limit, step_limit)[:, None]
            length = np.sqrt(dot_rows(step := end - u, step))
            converged, is_clipped = length < SETTINGS.tolerance, abs(beta) > step_limit
            self._store_planes(rows[converged], normal[converged], beta[converged], slope[converged])
            has_ended = converged | (is_clipped & (step_limit > MAX_SCORE))
            is_running = ~has_ended & ((length < 0.7 * last) | is_clipped)
            is_left = ~has_ended & ~is_running & u.any(axis=1)  # a start at the origin without a slope cannot move
            left.append((rows[is_left], u[is_left]))
            rows, u, last = rows[is_running], end[is_running], np.where(is_clipped, 1e9, length)[is_running]
        all_rows, points = zip(*left, (rows, u), strict=True)
        return np.concatenate(all_rows), np.concatenate(points)

    def take_safeguarded_steps(self, rows: np.ndarray, u: np.ndarray, steps: int) -> None:
        state = descent.init_state(u)
        for _ in range(steps):
            if not self._is_within_budget(len(rows)):
                break
            state = descent.take_step(state, *self._components.evaluate_with_gradients(state.trial, self._chosen[rows]))
            beta = state.gap - dot_rows(state.u, state.normal)
            step = state.u + beta[:, None] * state.normal
            converged = (state.slope > 0) & (dot_rows(step, step) < SETTINGS.tolerance**2)
            self._store_planes(rows[converged], state.normal[converged], beta[converged], state.slope[converged])
            is_running = state.running & ~converged & ~(abs(beta) > 2 * MAX_SCORE)
            rows, state = rows[is_running], descent.State(*(each[is_running] for each in state))
