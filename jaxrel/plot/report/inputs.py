"""The sections that define a problem: its variables, their dependence and fits, and its code."""

import functools
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.external.black_box import BlackBox
from jaxrel.external.command import Command
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.base import use_value_format
from jaxrel.inputs.distributions.bounded import Histogram
from jaxrel.inputs.distributions.predictive import LogPredictive, Predictive
from jaxrel.inputs.distributions.scipy_bridge import ScipyTable
from jaxrel.inputs.fitting.record import DistributionFit, find_fits
from jaxrel.model.modes import get_system
from jaxrel.model.over_time import OverTime
from jaxrel.model.problem import Problem
from jaxrel.model.summary import build_input_table
from jaxrel.plot import distributions, style
from jaxrel.plot.report import commands, page
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.listing import build_listing
from jaxrel.results.display import insert_column

type SweptInputs = Mapping[str, Distribution | None]  # what a curve varies, with the hazard that it is integrated over

_HAZARD = "pf is the integral of the curve, which is pf given {0}, over this distribution of {0}."
_CORRELATIONS = {
    "correlation": "Pearson's correlation",
    "normal_correlation": "correlation in normal space",
    "rank_correlation": "Spearman's rank correlation",
}
_MAX_PAIRS = 1000  # of correlated variables, beyond which the matrix is given whole
_QUANTILE_GRID = np.linspace(-8, 8, 65)  # in u
_KERNELS = (
    "With d = |p - q| / length, the kernel 'exponential' is exp(-d), 'gaussian' exp(-d^2), and a Matérn kernel has the "
    "argument sqrt(2 nu) d."
)
_SYSTEMS = (
    "A series system fails when any component fails, a parallel one when all do, and k_of_n when at least k do. Each "
    "element of an array is a component, unless elementwise=True joins the arrays element by element."
)
_TIMES = "The function of over_time gives a margin for each of the times. Failure is at the first one that is ≤ 0."
_OBSERVATIONS = (
    "The result is conditional on the observations: pf = E[L 1(g ≤ 0)] / E[L], with E the mean over the inputs above "
    "and L the product of the likelihoods. Survived(f) has L = 1 if all of f is positive, and else 0. Measured(f) has "
    "an independent normal error in each value: L is the product of phi((f - value) / std) / std."
)


def describe_inputs(problem: Problem, swept: SweptInputs, appendix: Appendix) -> Iterator[str]:
    with use_value_format(appendix.format_array):
        header, *rows = build_input_table(problem.model)
        laws = {name: repr(hazard) if hazard else "varies along the curve" for name, hazard in swept.items()}
        copulas = [f"{each!r}, with Kendall's tau" for each in problem.copulas]
    for name, law in laws.items():
        blank = {"variable": name, "unit": problem.units.get(name, ""), "distribution": law}
        rows = [*(row for row in rows if row[0] != name), [blank.get(column, "") for column in header]]
    yield appendix.render_table([header, *rows])
    yield from (page.render_paragraph(_HAZARD.format(name)) for name, hazard in swept.items() if hazard)
    if sources := [
        item for item in problem.sources.items() if item[0] in (*problem.variables, *problem.parameters, "time")
    ]:
        yield appendix.render_table([("input", "source"), *sources])
    if problem.normal_correlation is not None:
        yield from _describe_correlation(problem, appendix)
    for copula, text in zip(problem.copulas, copulas, strict=True):
        yield page.render_paragraph(f"A {copula.family.capitalize()} copula joins variables: {text}.")
    is_dependent = problem.normal_correlation is not None or problem.copulas or problem.model.layout.conditionals
    yield page.render_paragraph(
        f"{'Apart from the dependence that is stated, all' if is_dependent else 'All'} variables are independent."
        + " A distribution with an array of parameters is an array of independent variables."
        * any(
            shape
            for name, shape in problem.model.layout.shape_by_name.items()
            if name not in problem.model.joint.fields
        )
    )
    if definitions := list(dict.fromkeys(_list_definitions(problem, swept, appendix))):
        yield page.render_code("\n".join(definitions))


def _describe_correlation(problem: Problem, appendix: Appendix) -> Iterator[str]:
    layout, (keyword, given) = problem.model.layout.without_fields, problem.model.joint.given_correlation
    size = len(layout.labels)
    matrices = {_CORRELATIONS[keyword]: np.asarray(given)}
    matrices[_CORRELATIONS["normal_correlation"]] = np.asarray(problem.normal_correlation)[:size, :size]
    indices = [np.arange(size)[layout.coordinates[name]].ravel() for name in layout.names]
    owners = np.repeat(np.arange(len(indices)), list(map(len, indices)))
    pairs = np.unique(owners[np.argwhere(abs(np.triu(given, 1)) > 1e-12)], axis=0)

    def format_block(matrix: np.ndarray, first: int, second: int) -> str:
        block = np.round(matrix[np.ix_(indices[first], indices[second])], 10)
        values = np.unique(block[~np.eye(len(block), dtype=bool)] if first == second else block)
        if len(values) > 1 and block.shape[0] == block.shape[1] and np.array_equal(block, np.diag(np.diag(block))):
            return f"np.diag({appendix.format_array(np.diag(block))})"
        return appendix.format_array(block) if len(values) > 1 else f"{values[0]:.6g}"

    rows = [("all, in the order above", "all", *map(appendix.format_array, matrices.values()))] * (
        len(pairs) > _MAX_PAIRS
    )
    for first, second in () if rows else pairs:
        other = layout.names[second] if first != second else "its other elements"
        rows.append((layout.names[first], other, *(format_block(each, first, second) for each in matrices.values())))
    yield appendix.render_table([("variable", "with", *matrices), *rows])
    yield page.render_paragraph(
        "The normal scores Phi^-1(F(x)) are jointly normal, with the correlation in normal space."
    )


def _list_definitions(problem: Problem, swept: SweptInputs, appendix: Appendix) -> Iterator[str]:
    """What the names in the table mean: each family's equation, and the numbers that no `repr` holds."""
    joint = problem.model.joint
    for name, marginal in _get_marginals(problem, swept).items():
        parts = _list_parts(marginal)
        yield from filter(None, (_read_equation(type(each)) for each in parts if not isinstance(each, ScipyTable)))
        if any(isinstance(each, ScipyTable | Histogram) for each in parts) and not _format_student(name, marginal):
            quantiles = marginal.to_physical(_QUANTILE_GRID.reshape(-1, *[1] * np.ndim(marginal.ppf(0.5))))
            grid = appendix.format_array(_QUANTILE_GRID)
            yield f"{name}: F = Phi(u) at x = {appendix.format_array(quantiles)}, for u = {grid}"
        yield from filter(None, [_format_student(name, marginal)])
    for name, field in joint.fields.items():
        yield _read_equation(type(field))
        tables = [
            f"{label} = {appendix.format_array(values)}" for label, values in (("at", field.at), *field.definition)
        ]
        yield f"{name}: {', '.join(tables)}"
        yield from [_KERNELS] * (not field.definition)
    labelled: dict[Any, list[str]] = {}
    for name, axes in joint.axes.items():
        for axis in (axis for axis in axes if axis and axis != tuple(range(len(axis)))):
            labelled.setdefault(axis, []).append(name)
    for axis, names in labelled.items():
        yield f"Labels of {', '.join(names)}: {appendix.shorten(repr(list(axis)), f'{len(axis):,} labels')}"


def _get_marginals(problem: Problem, swept: SweptInputs) -> dict[str, Distribution]:
    return {**problem.model.joint.marginals, **{name: hazard for name, hazard in swept.items() if hazard}}


def _list_parts(distribution: Distribution) -> list[Distribution]:
    inner = jax.tree.leaves(distribution, lambda each: each is not distribution and isinstance(each, Distribution))
    return [distribution, *(part for each in inner if isinstance(each, Distribution) for part in _list_parts(each))]


def _read_equation(kind: type) -> str:
    """The indented lines that follow the first paragraph of a docstring."""
    equation = next(iter(inspect.cleandoc(kind.__doc__ or "").split("\n\n")[1:]), "")
    lines = textwrap.dedent(equation).splitlines() if equation.startswith(" ") else []
    return f"{kind.__name__}: " + f"\n{' ' * len(kind.__name__)}  ".join(lines) if lines else ""


def _format_student(name: str, marginal: Any) -> str:
    """The closed form of a predictive Normal or LogNormal, and "" for any other distribution."""
    fit = marginal.fit if isinstance(marginal, Predictive) else None
    if not fit or type(fit.candidates[0].distribution).__name__ not in ("Normal", "LogNormal"):
        return ""
    count, left = len(fit.measurements.exact), f"ln {name}" if isinstance(marginal, LogPredictive) else name
    law = f"Student's t with {count - 1} degrees of freedom" if fit.cov is None else "standard normal"
    return f"{name}: {left} = {marginal.loc:.10g} + {marginal.scale:.10g} sqrt(1 + 1/{count}) T, where T is {law}"


def describe_fits(problem: Problem, swept: SweptInputs, appendix: Appendix) -> Iterator[str]:
    names_by_fit: dict[DistributionFit, list[str]] = {}
    for name, marginal in _get_marginals(problem, swept).items():
        for fit in find_fits(marginal):
            names_by_fit.setdefault(fit, []).append(name)
    for fit, names in names_by_fit.items():
        summary, data = fit.summary(), fit.measurements
        yield page.render_heading(f"The data of {', '.join(names)}")
        kinds = {"values": data.exact, "larger than": data.above, "smaller than": data.below}
        texts = {kind: ", ".join(f"{x:.10g}" for x in values) for kind, values in kinds.items() if len(values)}
        values = [(kind, appendix.shorten(f"[{text}]", f"the data of {names[0]}")) for kind, text in texts.items()]
        labels = {"unit": problem.units.get(names[0]), "source": problem.sources.get(names[0])}
        yield page.render_table(
            [*summary.facts, *values, *((key, text) for key, text in labels.items() if text)], False
        )
        yield from [
            page.render_paragraph("The plain fits, without the uncertainty of their parameters:")
        ] * fit.predictive
        yield from map(page.render_table, summary.tables)
        yield page.render_list(summary.warnings)
        label = style.format_quantity(names[0], problem.units)
        draw = functools.partial(distributions.draw_probability_plot, fit, x_label=label)
        yield page.render_image(f"Probability plot of {names[0]}", draw)


def describe_model(problem: Problem, appendix: Appendix) -> Iterator[str]:
    roots: dict[str, Any] = {}
    for name, variable in problem.variables.items():
        if isinstance(conditional := getattr(variable, "distribution", variable), Conditional):
            roots[f"distribution_of_{name}"] = conditional.function
    if solver := problem.solver:
        roots["solver"] = solver
    roots["limit_state"], box = problem.limit_state, solver or problem.limit_state
    roots |= {f"observation_{number}": each for number, each in enumerate(problem.observations, 1)}
    yield page.render_paragraph(
        "Failure is g ≤ 0, where g is the value of limit_state. Functions take one sample of the inputs, by name."
        + " They also take the solver's outputs by name." * bool(solver)
        + " The solver's constants are as they were when this page was written." * isinstance(box, BlackBox)
    )
    yield from describe_code(roots, [*problem.variables, *problem.parameters], appendix)
    outputs = [("solver output",), *((name,) for name in problem.model.solver.output_shapes)] if solver else []
    if outputs and len((table := insert_column(outputs, 1, "unit", problem.units))[0]) > 1:
        yield page.render_table(table)
    if isinstance(problem.limit_state, OverTime):
        yield page.render_paragraph(_TIMES)
    if get_system(problem):
        yield page.render_paragraph(_SYSTEMS)
    if problem.observations:
        yield page.render_paragraph(_OBSERVATIONS)
    if isinstance(box, Command):
        yield from commands.describe_command(box, appendix)


def describe_code(roots: Mapping[str, Any], names: list[str], appendix: Appendix) -> Iterator[str]:
    yield page.render_code(build_listing(roots, names, appendix))
