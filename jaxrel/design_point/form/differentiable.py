"""FORM's beta as a JAX function of a problem's numbers, with the envelope theorem as its derivative.

Under `grad` alone the numbers are known, so the whole of `form` runs, in float64. Under `jit` or `vmap` they are
not, and the compiled search runs in the caller's precision; or, where that could miss the design point, a callback.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtr

from jaxrel.design_point.form import envelope, in_trace, jumps
from jaxrel.engine.hardware.precision import cast, is_traced
from jaxrel.engine.tracing import conditions
from jaxrel.model.problem import Problem


class TracedResult(NamedTuple):
    """What `form` gives for a traced problem. `beta`, `pf` and their derivatives are NaN unless it converged."""

    beta: jax.Array
    pf: jax.Array
    converged: jax.Array

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"Under jit, vmap or grad, form gives only beta, pf and converged. For {name!r}, call it outside them."
        )


class _Search(NamedTuple):
    """All that is not traced. Keeping the plain leaves here spares them a rounding to float32."""

    form: Callable[..., Any]  # for plain numbers
    structure: Any
    leaves: list[Any]  # None where traced
    starts: int
    max_steps: int
    seed: int

    def run(self, numbers: list[Any], leaf_indices: envelope.Leaves) -> tuple[jax.Array, list[jax.Array]]:
        """Beta, and its derivatives in the selected leaves."""
        convert = jnp.asarray if is_traced(numbers) else functools.partial(np.array, dtype=np.float64)
        given = map(convert, numbers)
        problem = self.structure.unflatten([next(given) if leaf is None else leaf for leaf in self.leaves])
        if is_traced(numbers):
            if _needs_host_search(problem):
                return self._call_host(numbers, problem, leaf_indices)
            plan = in_trace.draw_plan(problem.dimension, self.starts, self.seed)
            return _search_in_trace(cast(problem, float), cast(plan, float), self.max_steps, leaf_indices)
        with jax.core.eval_context():
            answer = self._solve_on_host(problem, leaf_indices)
        return cast(answer, float)

    def _call_host(self, numbers: list[Any], traced: Problem, leaf_indices: envelope.Leaves) -> Any:
        """The whole of `form` as a callback from the caller's compiled program, once for each element under `vmap`."""
        shapes = [(), *(np.shape(jax.tree.leaves(traced)[i]) for i in leaf_indices)]
        dtype = jnp.result_type(float)

        def solve_buffers(*buffers: Any) -> list[np.ndarray]:
            given = (np.array(each).view(dtype)[..., 0].astype(np.float64) for each in buffers)
            problem = self.structure.unflatten([next(given) if leaf is None else leaf for leaf in self.leaves])
            beta, slopes = self._solve_on_host(problem, leaf_indices)
            return [np.array(each, dtype)[..., None].view(np.uint8) for each in (beta, *slopes)]

        # The values travel as bytes, since a callback runs outside `enable_x64` and would round them to float32.
        types = [jax.ShapeDtypeStruct((*shape, np.dtype(dtype).itemsize), np.uint8) for shape in shapes]
        buffers = (lax.bitcast_convert_type(jnp.asarray(each, dtype), np.uint8) for each in numbers)
        results = jax.pure_callback(solve_buffers, types, *buffers, vmap_method="sequential")
        beta, *slopes = (lax.bitcast_convert_type(each, dtype) for each in results)
        return beta, slopes

    def _solve_on_host(self, problem: Problem, leaf_indices: envelope.Leaves) -> tuple[Any, list[np.ndarray]]:
        result = self.form(problem, starts=self.starts, max_iterations=self.max_steps, strict=False, seed=self.seed)
        if not result.converged:
            leaves = jax.tree.leaves(problem)
            return np.nan, [np.full(np.shape(leaves[i]), np.nan) for i in leaf_indices]
        if not leaf_indices:
            return result.beta, []
        return result.beta, envelope.compute_beta_gradient(problem, result.u, result.beta, leaf_indices).leaves


def run_traced_form(form: Callable[..., Any], problem: Problem, starts: int, max_steps: int, seed: int) -> TracedResult:
    for warning in problem.model.list_warnings():  # a traced result has nowhere to carry them
        warnings.warn(warning, stacklevel=3)
    leaves, structure = jax.tree.flatten(problem)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    search = _Search(form, structure, [None if is_traced(leaf) else leaf for leaf in leaves], starts, max_steps, seed)

    @jax.custom_jvp
    def compute_beta(numbers: list[jax.Array]) -> jax.Array:
        return search.run(numbers, ())[0]

    @functools.partial(compute_beta.defjvp, symbolic_zeros=True)
    def differentiate_beta(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = {i: each for i, each in zip(traced, tangents[0], strict=True) if not isinstance(each, SymbolicZero)}
        beta, slopes = search.run(_mark_once_differentiable(primals[0]), tuple(moving))
        changes = (jnp.sum(slope * change) for slope, change in zip(slopes, moving.values(), strict=True))
        return beta, sum(changes, jnp.zeros_like(beta))

    beta = compute_beta([leaves[i] for i in traced])
    return TracedResult(beta, ndtr(-beta), ~jnp.isnan(beta))


def _needs_host_search(problem: Problem) -> bool:
    """Whether the compiled search could miss the nearest design point: on a jump, or at an AND gate."""
    model = problem.model
    to_physical = jax.make_jaxpr(model.groups)(jnp.zeros(problem.dimension))
    return conditions.may_jump(model.functions, to_physical) or jumps.has_and_gate(model.limit_state)


@functools.partial(jax.jit, static_argnames="leaf_indices")
def _search_in_trace(
    problem: Problem, plan: in_trace.Plan, max_steps: Any, leaf_indices: envelope.Leaves
) -> tuple[jax.Array, list[jax.Array]]:
    outcome = in_trace.find_design_point(problem, plan, max_steps)
    if not leaf_indices:
        return outcome.beta, []
    slopes = envelope.linearise_problem(problem, outcome.u, leaf_indices)[2]
    slopes = jnp.where(jnp.isnan(outcome.beta), jnp.nan, slopes)
    return outcome.beta, envelope.split_leaves(slopes, problem, leaf_indices)


@jax.custom_jvp
def _mark_once_differentiable(numbers: list[jax.Array]) -> list[jax.Array]:
    return numbers


@_mark_once_differentiable.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    # It would need the design point's own movement, which the envelope theorem leaves out.
    raise TypeError("FORM's beta has first derivatives only. For second ones, take differences of jax.grad.")
