"""A `BlackBox` or a `Command`, matched to a problem's names and verified once in each analysis."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxrel.engine.differences import MAX_DIGITS
from jaxrel.engine.messages import format_names
from jaxrel.engine.running import get_verified_set
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.names import normalize_names
from jaxrel.engine.tracing.signatures import get_argument_names, match_names
from jaxrel.external.black_box import BlackBox
from jaxrel.external.command import Command
from jaxrel.external.evaluation_cache import InputRows
from jaxrel.external.outputs import Shapes, count_digits
from jaxrel.external.verification import MAX_CALLS
from jaxrel.model.solver import MARGIN_NAME, Arrays, Runs, Solver
from jaxrel.results.diagnostics import Diagnostic

# Its cost cannot be read. These set the samplers' default budgets: 1e5 calls, or 1e7 for a vectorised function.
_ASSUMED_OPERATIONS = {False: 10**7, True: 10**5}
_DIGIT_SAMPLE_COUNT = 16  # of an output's latest values, whose digits are counted
_MAX_DISCRETE_DIGITS = 2  # an output with so few is taken for a flag or a count, which no step resolves


class BoxSolver(Solver):
    """With `is_margin`, the box returns g itself. Otherwise `find_outputs` must be called first."""

    box: BlackBox

    def __init__(self, box: BlackBox, shapes: Shapes, parameters: Collection[str], *, is_margin: bool) -> None:
        self.box, self.undefined, self.is_batched = box, box.undefined, box.is_vectorized
        label = "the limit state" if is_margin else "the solver"
        names, positional, self.defaulted = match_names(box.function, shapes, label)
        if positional:
            raise TypeError(f"A BlackBox is called by keyword, so {positional[0]!r} cannot be positional-only.")
        self._set_inputs(names, shapes, parameters)
        self._keywords = dict(zip(names, get_argument_names(box.function, names), strict=True))
        box.bind({keyword: shapes[name] for name, keyword in self._keywords.items()}, not is_margin)
        self.cost = Cost(_ASSUMED_OPERATIONS[box.is_vectorized], thread_safe=False, calls_python=True)
        self.unused = [name for name in shapes if name not in names and name not in parameters]
        self._latest: Arrays = {}  # some values of each output
        self._identity = object()  # shared with its copies; equal solvers are verified separately
        self._first_revision: list[int] = []  # of the box, at the first evaluation

    def find_outputs(self, points: CheckPoints | None) -> None:
        """Set the outputs from a stored run, or else from one at the medians."""
        if points is None:
            raise TypeError("A problem with a solver cannot be built under jit, vmap or grad. Use sensitivity.")
        self._check_variables()
        candidates = points.list_typical_points(self.input_shapes)
        candidates[:2] = candidates[1::-1]  # the medians first
        values = {name: np.array([each[name] for each in candidates]) for name in self.input_shapes}
        self.example = self.box.find_example_outputs(self._build_rows(values))
        self.scales = {name: points.get_scale(name) for name in self.input_shapes}

    @property
    def calls(self) -> int:
        return self.box.calls

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self.box.workers

    def run(self, values: Mapping[str, Any], verified: set[object] | None = None) -> Arrays:
        """A sample with an input that is not finite, as from an invalid `Conditional`, is undefined and free."""
        self._check_variables()
        inputs = self._broadcast_inputs(values)
        count = len(inputs[self.variable_names[0]])
        outputs = {name: np.full((count, *shape), np.nan) for name, shape in self.output_shapes.items()}
        is_valid, verified = np.ones(count, bool), set() if verified is None else verified
        for each in inputs.values() if count else ():
            is_valid &= np.isfinite(each if each.strides[0] else each[:1]).all(axis=tuple(range(1, each.ndim)))
        for indices in self._split_batch(inputs, np.flatnonzero(is_valid)):
            batch = inputs if len(indices) == count else {name: each[indices] for name, each in inputs.items()}
            results = self._run_verified(self._build_rows(batch), verified)
            for name, each in self._rename_outputs(results).items():
                outputs[name][indices] = each
                self._latest[name] = each.flat[:: max(1, each.size // _DIGIT_SAMPLE_COUNT)]
        return outputs

    def count_digits(self, names: Collection[str]) -> int:
        counts = (count_digits(each) for name, each in self._latest.items() if name in names)
        return min((each for each in counts if each > _MAX_DISCRETE_DIGITS), default=MAX_DIGITS)

    def get_runs(self) -> Runs:
        layout = self._build_rows({name: np.zeros((1, *shape)) for name, shape in self.input_shapes.items()})
        if (verified := get_verified_set()) is None or self._identity not in verified:
            self._verify(layout, MAX_CALLS)
        if verified is not None:
            verified.add(self._identity)
        inputs, outputs = self.box.read_runs(layout)
        return Runs({name: inputs[keyword] for name, keyword in self._keywords.items()}, self._rename_outputs(outputs))

    def _split_batch(self, inputs: Arrays, indices: np.ndarray) -> list[np.ndarray]:
        """A vectorised function gets one value of each parameter in a call."""
        varying = [inputs[name][indices] for name in self.parameter_names if not _is_constant(inputs[name])]
        if not (self.is_batched and varying and len(indices)):
            return [indices] if len(indices) else []
        rows = np.hstack([each.reshape(len(indices), -1) for each in varying])
        groups = np.unique(rows, axis=0, return_inverse=True)[1]
        return [indices[groups == group] for group in range(groups.max() + 1)]

    def _check_variables(self) -> None:
        if not self.variable_names:
            raise ValueError("The BlackBox takes none of the random variables. Arguments are matched by name.")

    def _build_rows(self, inputs: Arrays) -> InputRows:
        fixed = [name for name in self.parameter_names if _is_constant(inputs[name])]
        return InputRows(
            {self._keywords[name]: each for name, each in inputs.items() if name not in fixed},
            {self._keywords[name]: inputs[name][0] for name in fixed},
        )

    def _rename_outputs(self, outputs: Arrays) -> Arrays:
        outputs = {name or MARGIN_NAME: each for name, each in outputs.items()}
        if not self.output_shapes.items() <= {name: each.shape[1:] for name, each in outputs.items()}.items():
            raise ValueError("The solver's outputs have changed since this problem was built. Build it again.")
        return {name: outputs[name] for name in self.example}

    def _run_verified(self, points: InputRows, verified: set[object]) -> Arrays:
        """Stored values are verified once in each analysis. Outside one, once for each evaluator's `verified`."""
        verified_in_analysis = get_verified_set()
        verified = verified if verified_in_analysis is None else verified_in_analysis
        if self._identity in verified:
            return self.box.run(points)
        # A loop over `problem.g` must not pay three repeats for each point.
        is_small = verified_in_analysis is None and bool(self._first_revision) and points.count <= MAX_CALLS
        if self.box.journal_path or not is_small:
            self._verify(points, points.count if is_small else MAX_CALLS)
        if not is_small:
            verified.add(self._identity)
        return self.box.run(points, use_cache=not is_small)

    def _verify(self, layout: InputRows, point_count: int) -> None:
        self.box.verify(layout, point_count)
        self._first_revision[:] = self._first_revision or [self.box.revision]

    def list_warnings(self) -> tuple[str, ...]:
        warnings = [*self.box.store_warnings]
        if self._first_revision not in ([], [self.box.revision]):
            text = (
                "The function of the BlackBox changed after this problem was first evaluated. This result is of the "
                "function as it is now, and earlier results are not. Pass numbers that vary in `parameters`."
            )
            warnings.append(Diagnostic("function_changed", text))
        if failure := self.box.first_failure:
            cause = failure.strip().splitlines()[-1]
            text = f"Some calls of the BlackBox have failed; see its `first_failure`, which ends: {cause}"
            warnings.append(Diagnostic("failed_calls", text))
        # A function that lacks a variable cannot run, but a program runs with the old value in its input file.
        if self.unused and isinstance(self.box, Command):
            question = f"Is a placeholder such as <%{self.unused[0]}%> missing?"
            text = f"The program is never given {format_names(self.unused)}. {question}"
            warnings.append(Diagnostic("unused_variable", text))
        return tuple(warnings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxSolver) and self._identity is other._identity and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return id(self.box), tuple(self.input_shapes), tuple(self.example)


def match_solver(
    given: Any, previous: Solver | None, shapes: Shapes, parameters: Collection[str], points: CheckPoints | None
) -> Solver:
    """Return the solver for what was passed as `solver=`. `previous` serves again if it is of the same box."""
    solver = previous if previous and previous.box is given else given
    if isinstance(solver, BoxSolver) and not solver.input_shapes.items() <= shapes.items():
        solver = solver.box
    if not isinstance(solver, Solver):
        if not isinstance(solver, BlackBox) and not callable(solver):
            raise TypeError(f"solver must be a BlackBox or a Command that returns named outputs, not {solver!r}.")
        box = solver if isinstance(solver, BlackBox) else BlackBox(solver)
        solver = BoxSolver(box, shapes, parameters, is_margin=False)
        solver.find_outputs(points)
    for name in set(normalize_names(solver.example, shapes)) & set(shapes):
        raise ValueError(f"{name!r} is both an output of the solver and a variable or parameter. Rename one.")
    return solver


def _is_constant(values: np.ndarray) -> bool:
    return not values.strides[0] or bool((values == values[:1]).all())
