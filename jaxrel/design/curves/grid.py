"""One problem at many values, and g of each sample at a value of its own."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.design.budget import CallBudget
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware.workers import Workers
from jaxrel.engine.stages import Stage
from jaxrel.model.problem import Problem

_MAX_VARYING_NUMBERS = 64  # that each sample carries with it: more serve larger arrays, with more to copy
_MAX_EXTRA_WORK = 2  # relative: samples at mixed values cannot share what follows from the value alone

Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (indices of the values, of the samples) -> g


class Grid:
    """The problem at each value. Every call of g is charged to `budget`."""

    def __init__(self, problems: Sequence[Problem], budget: CallBudget) -> None:
        self.problems, self.budget, self._first_call = problems, budget, budget.calls
        self._evaluators = [problem.model.build_evaluator() for problem in problems]
        self._mixed = _MixedEvaluator.from_evaluators(self._evaluators)

    def __len__(self) -> int:
        return len(self.problems)

    @property
    def can_afford_repeat(self) -> bool:
        """Whether as many calls remain as this grid has taken."""
        return self.budget.remaining > self.budget.calls - self._first_call

    def bind_points(self, points: np.ndarray, expected_calls: int) -> Lookup:
        """Return the function that evaluates g at these points. `expected_calls` decides whether g is compiled."""
        columns, first = np.ascontiguousarray(points.T), self._evaluators[0]
        if is_compiled := first.is_fused and first.should_compile_g(expected_calls):
            for evaluator in self._evaluators[1:]:  # they share the code, so their total work repays it
                evaluator.should_compile_g(self.budget.calls - self._first_call + expected_calls)
        lookup = self._mixed and self._mixed.bind_columns(columns, is_compiled)
        evaluate = lookup or functools.partial(self._evaluate_by_value, columns)

        def evaluate_pairs(indices: np.ndarray, samples: np.ndarray) -> np.ndarray:
            self.budget.spend_calls(len(indices))
            return evaluate(indices, samples) if len(indices) else np.empty(0)

        return evaluate_pairs

    def _evaluate_by_value(self, columns: np.ndarray, indices: np.ndarray, samples: np.ndarray) -> np.ndarray:
        g, order = np.empty(len(indices)), np.argsort(indices.astype(np.uint16), kind="stable")
        for evaluator, pairs in zip(self._evaluators, np.split(order, np.cumsum(np.bincount(indices))), strict=False):
            if len(pairs):
                g[pairs] = evaluator.evaluate_uncached(columns.take(samples[pairs], axis=1).T)
        return g


class _MixedEvaluator:
    """g at many values in one pass, where a pass for each value would be mostly overhead.

    The numbers in which the models differ become inputs of each sample. If the map from u has none, it runs only once.
    """

    def __init__(self, stages: list[Stage], numbers: list[list[np.ndarray]], evaluator: Evaluator) -> None:
        (self._map, self._g), (self._in_map, self._in_g), self._evaluator = stages, numbers, evaluator

    @classmethod
    def from_evaluators(cls, evaluators: Sequence[Evaluator]) -> "_MixedEvaluator | None":
        first, models = evaluators[0], list[Any](each.model for each in evaluators)
        if type(first) is not Evaluator or any(each.code is not first.code for each in evaluators):
            return None
        model, pipelines = models[0], first.pipelines
        in_map = _stack_differing_leaves([each.variables for each in models])
        in_g = _stack_differing_leaves([list(each.parameters.values()) for each in models])
        if sum(each[..., 0].size for each in (*in_map.values(), *in_g.values())) > _MAX_VARYING_NUMBERS:
            return None
        shapes = [[jax.ShapeDtypeStruct(n.shape[:-1], n.dtype) for n in each.values()] for each in (in_map, in_g)]
        u = jax.ShapeDtypeStruct((model.dimension,), np.dtype(float))
        to_physical, g = pipelines.chain("values")
        stages = [
            pipelines.stage(_build_map(tuple(in_map)), model.variables, [*shapes[0], u]),
            pipelines.stage(_build_g(tuple(in_g)), model, [*shapes[1], *to_physical.outputs]) if in_g else g,
        ]
        if sum(each.cost.operations for each in stages) > _MAX_EXTRA_WORK * model.cost.operations:
            return None
        return cls(stages, [list(in_map.values()), list(in_g.values())], first)

    def bind_columns(self, columns: np.ndarray, is_compiled: bool) -> Lookup | None:
        """Return None if g would have to be compiled again, with its parameters as inputs."""
        if is_compiled and self._in_g:
            return None
        pipelines, threads = self._evaluator.pipelines, self._evaluator.threads if is_compiled else 1
        size = pipelines.span if is_compiled else pipelines.interpreted_block
        inputs = [columns] if self._in_map else self._map(False, columns)

        def evaluate_block(indices: np.ndarray, samples: np.ndarray) -> np.ndarray:
            groups = [each.take(samples, axis=-1) for each in inputs]
            if self._in_map:
                groups = self._map(False, *(each.take(indices, axis=-1) for each in self._in_map), *groups)
            return self._g(is_compiled, *(each.take(indices, axis=-1) for each in self._in_g), *groups)[0]

        def evaluate_pairs(indices: np.ndarray, samples: np.ndarray) -> np.ndarray:
            def run_task(start: int, stop: int) -> np.ndarray:
                return evaluate_block(indices[start:stop], samples[start:stop])

            with Workers(run_task, threads, size, size, self._evaluator.devices[:threads]) as workers:
                return np.concatenate([g for _, g in workers.run(0, [len(indices)])])

        return evaluate_pairs


def _stack_differing_leaves(trees: Sequence[Any]) -> dict[int, np.ndarray]:
    """Return the leaves that are not the same in all, by position, and stacked along a last axis."""
    leaves = enumerate(zip(*map(jax.tree.leaves, trees), strict=True))
    stacks = {at: np.stack(each, axis=-1) for at, each in leaves if any(leaf is not each[0] for leaf in each)}
    return {at: each for at, each in stacks.items() if (each != each[..., :1]).any()}


def _replace_leaves(tree: Any, positions: tuple[int, ...], numbers: Sequence[Any]) -> Any:
    (leaves, structure), new = jax.tree.flatten(tree), dict(zip(positions, numbers, strict=False))
    return jax.tree.unflatten(structure, [new.get(at, leaf) for at, leaf in enumerate(leaves)])


@functools.cache  # stages are cached by the identity of their function
def _build_map(positions: tuple[int, ...]) -> Callable[..., Any]:
    return lambda variables, *sample: _replace_leaves(variables, positions, sample).groups(sample[-1])


@functools.cache
def _build_g(positions: tuple[int, ...]) -> Callable[..., Any]:
    def evaluate_g(model: Any, *sample: Any) -> Any:
        values = _replace_leaves(list(model.parameters.values()), positions, sample)
        moved = dataclasses.replace(model, parameters=dict(zip(model.parameters, values, strict=True)))
        return moved.evaluate_groups(sample[len(positions) :])

    return evaluate_g
