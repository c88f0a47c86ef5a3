"""`analyze_table`: one analysis for each row of a table."""

import contextlib
import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.analysis.table.cases import Cases
from jaxrel.analysis.table.columns import DESIGN_SUFFIX, GATE_SUFFIX, RESULT_COLUMNS, match_columns
from jaxrel.analysis.table.rows import Options, Outcome, iterate_outcomes
from jaxrel.design_point.form.method import MIN_CALLS
from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.engine.progress import show_progress
from jaxrel.engine.running import set_stage, track_run
from jaxrel.io.tables.cells import read_cells
from jaxrel.model.methods import takes_observations
from jaxrel.model.modes import SystemModes, get_system, has_cheap_modes, isolate_part
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.diagnostics import Diagnostic

if TYPE_CHECKING:
    import pandas

_DEFAULT_TARGET_COV = 0.01
_MAX_GATE_CALLS = 10**6  # by default: a gate that cannot fail spends its whole budget on an upper bound
_MAX_DESIGN_ELEMENTS = 64  # of a vector variable that gets a column for each design value
_UNFINISHED = Diagnostic("interrupted", "The run was interrupted before this row was analysed.")


@takes_observations
def analyze_table(
    problem: Problem,
    table: "pandas.DataFrame | Mapping[str, Any] | str | os.PathLike[str]",
    *,
    method: str = "analyze",
    target_cov: float | None = None,
    max_calls: float | None = None,
    seed: int = 0,
    gates: bool = True,
    keep: Collection[Any] = (),
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> "pandas.DataFrame":
    """Analyse one case of `problem` for each row of `table`.

    A column named after a parameter, or `R.mean`, `R.std`, `R.cov` or a native parameter such as `h.loc`, replaces
    that number. The variable's other keywords stay as they were written: `R.mean` keeps the `cov` of
    `LogNormal(mean=300, cov=0.1)`, and the `std` of `Gumbel(mean=150, std=30)`. Other columns are carried through.

    The rows share one trace and run in batches. A row that fails a check there is analysed alone, as are all rows of a
    problem with jumps, discrete inputs, AND gates, observations or an uncompiled g. An invalid row gets NaN and a
    warning. After Ctrl-C, the exception's `result` is the table with the rows that are finished.

    Args:
        problem: Gives every number that no column replaces.
        table: A DataFrame, a dictionary of columns, or the path of a file that `read_table` can read.
        method: "analyze" samples pf, and "form" gives the first-order approximation.
        target_cov: The precision of each row's pf, for "analyze". The default is 0.01.
        max_calls: The most evaluations of g for each row. With under 500,000, the rows are analysed one by one.
        seed: With a row's position, decides its samples.
        gates: Whether each direct part of a system is analysed too, unless g is costly.
        keep: Columns to carry through, even if they are named like a number of the problem.
        decimal: For a file, as in `read_table`.
        header_row: For a file, as in `read_table`.
        sheet: For a file, as in `read_table`.

    Returns:
        A copy of the table with `beta`, `pf`, its 95 % limits `low` and `high` (NaN for "form"), `converged`,
        `warnings` and `warning_codes`. A system adds `<gate>.beta`, and "form" adds `<variable>.design`. An input
        column with one of these names is renamed, as in `beta (input)`.

    Raises:
        ValueError: If a column's name is a near miss of a number's, two columns conflict, or none replaces a number.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> members = {"name": ["B1", "B2"], "R.mean": [30, 35]}
        >>> result = rel.analyze_table(rel.Problem(lambda R, S: R - S, variables), members, method="form")
        >>> print(result[["name", "beta", "R.design"]].round(2))
          name  beta  R.design
        0   B1   3.0      20.4
        1   B2   4.0      22.2
    """
    check_problem(problem, may_be_observed=True)
    options = _check_options(method, target_cov, max_calls, seed)
    keep = [keep] if isinstance(keep, str) else list(keep)
    frame = _read_frame(problem, table, keep, {"decimal": decimal, "header_row": header_row, "sheet": sheet})
    targets = match_columns(problem, list(frame.columns), keep, frame.index.names)
    cells = {column: frame[column].to_numpy() for column in targets}
    with placement.host_by_default():
        gate_problems = _isolate_gates(problem) if gates else {}
        results = _Results(frame, problem, method, list(gate_problems))
        try:
            _fill_results(
                results, [Cases(each, targets, cells) for each in (problem, *gate_problems.values())], options
            )
        except BaseException as error:
            if results.finished_count or isinstance(error, KeyboardInterrupt):
                error.result = results.build_frame()  # type: ignore[attr-defined]
                error.add_note(
                    f"{results.finished_count:,} of {len(frame):,} rows are finished. The table is this exception's "
                    "`result`: in a notebook, sys.last_value.result."
                )
            raise
    return results.build_frame()


def _check_options(method: str, target_cov: float | None, max_calls: float | None, seed: int) -> Options:
    if not isinstance(method, str) or method not in ("analyze", "form"):
        raise ValueError(f"method must be 'analyze' or 'form', not {method!r}.")
    if method == "form" and target_cov is not None:
        raise ValueError("target_cov is only for method='analyze', and has no effect with method='form'.")
    target_cov = check_fraction("target_cov", _DEFAULT_TARGET_COV if target_cov is None else target_cov)
    max_calls = None if max_calls is None else check_integer("max_calls", max_calls, MIN_CALLS)
    return Options(method, target_cov, max_calls, check_seed(seed))


def _read_frame(problem: Problem, table: Any, keep: list[Any], file_options: dict[str, Any]) -> "pandas.DataFrame":
    import pandas

    if isinstance(table, str | os.PathLike):
        return read_cells(table, lambda names: list(match_columns(problem, names, keep)), **file_options)
    for name in (name for name, value in file_options.items() if value is not None):
        raise ValueError(f"{name} is for a table in a file, not a {type(table).__name__}.")
    if not isinstance(table, pandas.DataFrame | Mapping):
        raise TypeError(f"table must be a DataFrame, a dictionary of columns or a path, not a {type(table).__name__}.")
    return pandas.DataFrame(table)


def _isolate_gates(problem: Problem) -> dict[str, Problem]:
    """Return a problem for each direct part of a system. An array of components fails if any element does."""
    if not has_cheap_modes(problem) or get_system(problem) is not problem.limit_state:  # the latter is over time
        return {}
    return {row.name: isolate_part(problem, row.part) for row in SystemModes(problem).rows if row.depth == 1}


def _fill_results(results: "_Results", cases: list[Cases], options: Options) -> None:
    """`cases` are those of the problem and then of each gate."""
    model, row_count = cases[0].problem.model, cases[0].row_count
    is_capped = options.method == "analyze" and not options.max_calls and model.limit_state.is_traceable
    gate_options = options._replace(max_calls=_MAX_GATE_CALLS) if is_capped else options
    with contextlib.ExitStack() as stack:
        stack.enter_context(track_run("analyze_table", None))
        if model.cost.thread_safe:
            stack.enter_context(blas.limit_to_one_thread())
        report_progress = stack.enter_context(show_progress(row_count, "rows"))
        iterators = [iterate_outcomes(each, gate_options if index else options) for index, each in enumerate(cases)]
        for outcome, *gates in zip(*(stack.enter_context(contextlib.closing(each)) for each in iterators), strict=True):
            results.add_row(outcome._replace(warnings=(*outcome.warnings, *cases[0].warnings)), gates)
            set_stage(f"{results.finished_count:,} of {row_count:,} rows")
            report_progress(results.finished_count)


class _Results:
    """The result columns, which are filled in the order of the rows."""

    def __init__(self, frame: "pandas.DataFrame", problem: Problem, method: str, gate_names: Sequence[str]) -> None:
        self._frame, self._gate_names, self._method, layout = frame, gate_names, method, problem.model.layout
        indices = layout.value_indices if method == "form" else {}
        self._design_names = [name for name, at in indices.items() if at.size <= _MAX_DESIGN_ELEMENTS]
        self._design_labels = [layout.value_labels[at] for name in self._design_names for at in indices[name].flat]
        self._numbers = np.full((len(frame), 4 + len(gate_names)), np.nan)
        self._design_values = np.full((len(frame), len(self._design_labels)), np.nan)
        self._converged, self._is_batched = np.zeros((2, len(frame)), bool)
        self._warnings: list[tuple[str, ...]] = [(_UNFINISHED,)] * len(frame)
        self.finished_count = 0

    def add_row(self, outcome: Outcome, gates: Sequence[Outcome]) -> None:
        row, warnings = self.finished_count, list(outcome.warnings)
        for name, gate in zip(self._gate_names, gates, strict=True):
            if not gate.converged and not np.isnan(outcome.beta):
                text = f"{name}{GATE_SUFFIX} has not converged. {' '.join(gate.warnings)}"
                warnings.append(Diagnostic("gate_not_converged", text))
        if outcome.x and self._design_names:
            self._design_values[row] = np.concatenate([outcome.x[name] for name in self._design_names], axis=None)
        self._numbers[row] = *outcome[:4], *(gate.beta for gate in gates)
        self._converged[row], self._is_batched[row] = outcome.converged, outcome.is_batched
        self._warnings[row] = tuple(warnings)
        self.finished_count += 1

    def build_frame(self) -> "pandas.DataFrame":
        import pandas

        from jaxrel.io.frames import TextSafeFrame  # which loads pandas

        texts = [" ".join(each) for each in self._warnings]
        codes = [" ".join(dict.fromkeys(getattr(text, "code", "other") for text in each)) for each in self._warnings]
        columns = dict(zip(RESULT_COLUMNS[:5], [*self._numbers.T[:4], self._converged], strict=True))
        columns |= zip((name + GATE_SUFFIX for name in self._gate_names), self._numbers.T[4:], strict=True)
        columns |= zip((label + DESIGN_SUFFIX for label in self._design_labels), self._design_values.T, strict=True)
        columns |= zip(RESULT_COLUMNS[5:], (pandas.array(each, "str") for each in (texts, codes)), strict=True)

        def rename_input(name: Any) -> Any:
            original = name
            while name in columns or (name != original and name in self._frame.columns):
                name = f"{name} (input)"
            return name

        inputs = self._frame.set_axis([rename_input(name) for name in self._frame.columns], axis=1)
        frame = TextSafeFrame(pandas.concat([inputs, pandas.DataFrame(columns, inputs.index)], axis=1))
        frame.attrs = self._frame.attrs | {"method": self._method, "batched_rows": int(self._is_batched.sum())}
        return frame
