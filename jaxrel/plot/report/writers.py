"""The page of each kind of result, section by section."""

import dataclasses
import datetime
import functools
import os
import platform
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxrel.design.calibration.result import Calibration
from jaxrel.design.curves.hazard import HazardEstimate
from jaxrel.design.curves.result import SampledDesign, Swept
from jaxrel.design.derivatives.result import SampledSensitivity, Sensitivity
from jaxrel.design.optimization.result import Optimum, label_by_problem
from jaxrel.design.sobol.result import Sobol
from jaxrel.io.report_path import check_report_path
from jaxrel.plot import (
    curves,
    designs,
    estimates,
    fields,
    hazard,
    plane,
    samples,
    sensitivities,
    solver_runs,
    structures,
    times,
)
from jaxrel.plot.report import inputs, page
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.findings import Findings
from jaxrel.plot.report.redaction import hide_secrets
from jaxrel.plot.report.source import find_version
from jaxrel.plot.report.verdict import Verdict, read_target, select_worst
from jaxrel.results.design_point import SearchResult
from jaxrel.results.estimate import Estimate

type Sections = dict[str, list[str]]

_FACTORS = (
    "A load is multiplied by gamma, and also by psi while another load leads. A resistance is divided by gamma, which "
    "is to multiply it by phi. Each case is named after its leading load."
)
_SETTINGS_SHOWN_ELSEWHERE = ("problems", "bounds", "characteristic", "companions")
_MAX_SETTING_LENGTH = 200  # characters
_MAX_SLICED_DIMENSION = 20  # a slice along two of more coordinates says little


def write_report(
    result: Any, path: str | os.PathLike[str], title: str, target_beta: Any, period: Any, notes: Any
) -> None:
    check_report_path(path)  # before the figures, which take seconds
    assumptions, appendix = _read_notes(notes), Appendix()

    def build_findings(each: Any) -> Findings:
        return Findings(each, read_target(each.provenance.problem, target_beta, period), appendix)

    describe = _describe_design if isinstance(result, Optimum | Calibration) else _describe_analysis
    verdict, warnings, body = describe(result, build_findings, appendix)
    sections = {
        "Warnings": [page.render_list(map(hide_secrets, warnings), "warnings") or page.render_paragraph("None.")],
        "Assumptions": [page.render_list(assumptions)],
        **body,
        "Not on this page": [page.render_list(dict.fromkeys(appendix.omissions))],
        "Run": [page.render_table(_describe_run(result), header=False)],
        "Appendix": list(appendix.render()),
    }
    page.write_page(sections, verdict.render(), path, title)


def _read_notes(notes: Any) -> list[str]:
    texts = [notes] if isinstance(notes, str) else [] if notes is None else notes
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"notes must be a text or a list of texts, not {notes!r}.")
    return [textwrap.dedent(text).strip() for text in texts if text.strip()]


def _describe_analysis(
    result: Any, build_findings: Callable[[Any], Findings], appendix: Appendix
) -> tuple[Verdict, list[str], Sections]:
    findings = build_findings(result)
    verdict = findings.decide()
    sections: dict[str, Iterable[str]] = {
        result.summary().title: findings.describe_result(),
        "Remaining life": findings.describe_life(),
        "Governing modes": findings.describe_modes(),
        "Observations and their effect": findings.describe_update(),
        **_describe_problem(findings),
        "Figures": [page.render_image(name, draw) for name, draw in _list_figures(result)],
    }
    return verdict, findings.warnings, {name: list(parts) for name, parts in sections.items()}


def _describe_problem(findings: Findings) -> dict[str, Iterable[str]]:
    problem, appendix, result = findings.problem, findings.appendix, findings.result
    curve, distribution = (result.curve, result.hazard) if isinstance(result, HazardEstimate) else (result, None)
    swept = {curve.parameter: distribution} if isinstance(curve, Swept) else {}
    return {
        "Inputs": inputs.describe_inputs(problem, swept, appendix),
        "Model": inputs.describe_model(problem, appendix),
        "Fits to data": inputs.describe_fits(problem, swept, appendix),
        "Design points": findings.describe_design_points(),
    }


def _describe_design(
    result: Optimum | Calibration, build_findings: Callable[[Any], Findings], appendix: Appendix
) -> tuple[Verdict, list[str], Sections]:
    """A result that rests on several problems: an optimised design, or calibrated load cases."""
    summary = result.summary()
    own = [page.render_table(summary.facts, header=False), *map(appendix.render_table, summary.tables)]
    if isinstance(result, Optimum):
        parts = {f"At the design: {name}": each for name, each in label_by_problem(result.results).items()}
        intervals = dict(zip(parts, label_by_problem(result.intervals or [None] * len(parts)).values(), strict=True))
        own += inputs.describe_code({"cost": result.provenance.problem}, list(result.values), appendix)
        own.append(page.render_image("The parameters between their bounds", functools.partial(designs.optimum, result)))
    else:
        parts = {f"Case: {name}": each for name, each in result.results.items()}
        intervals = {name: None for name, each in parts.items() if each.value == result.value}  # the governing case
        own.append(page.render_paragraph(_FACTORS))
        own.append(page.render_image("The factors", functools.partial(designs.factors, result)))
    warnings = [*["The method did not converge."] * (not result.converged), *result.warnings]
    sections = {summary.title: own}
    verdicts: dict[str, Verdict] = {}
    for name, part in parts.items():
        findings = build_findings(
            dataclasses.replace(
                part,
                converged=part.converged and result.converged,
                warnings=tuple(dict.fromkeys(part.warnings + result.warnings)),
            )
        )
        verdicts |= {name: findings.decide(intervals[name])} if name in intervals else {}
        warnings += findings.warnings
        sections[name] = [page.render_table(part.facts(), header=False), *findings.describe_update()]
        sections[name] += [text for texts in _describe_problem(findings).values() for text in texts]
    lines = [f"{name}. {' '.join(each.lines)}" for name, each in verdicts.items()]
    return (
        Verdict(select_worst([each.outcome for each in verdicts.values()]), lines),
        list(dict.fromkeys(warnings)),
        sections,
    )


def _list_figures(result: Any) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Those that apply, and that cost no call of a black box."""
    problem = result.provenance.problem
    if isinstance(result, HazardEstimate):
        yield "The hazard integral", lambda ax: hazard.draw_hazard_integral(result, ax=ax)
        return
    if isinstance(result, Sobol):
        yield "Sobol' indices", lambda ax: sensitivities.sobol(result, ax=ax)
        return
    if isinstance(result, Sensitivity):
        yield "Derivatives of beta", lambda ax: sensitivities.derivatives(result, ax=ax)
    if isinstance(result, SampledSensitivity):
        yield from _list_figures(result.estimate)
        return
    if isinstance(result, Estimate) and result.has_cumulative:
        yield "pf against time", lambda ax: times.cumulative(result, ax=ax)
    if isinstance(result, Swept):
        yield "Beta along the curve", lambda ax: curves.sweep(result, ax=ax)
        yield "pf along the curve", lambda ax: curves.sweep(result, of="pf", ax=ax)
        return
    if isinstance(result, SampledDesign):
        yield "Beta around the solution", lambda ax: curves.sweep(result, ax=ax)
    elif isinstance(result, Estimate) and result.learning:
        yield "pf against runs", lambda ax: solver_runs.learning(result, ax=ax)
    elif isinstance(result, Estimate):
        yield "pf against samples", lambda ax: estimates.convergence(result, ax=ax)
    if isinstance(result, SearchResult) and result.on_surface.any():
        yield "Convergence of the runs", lambda ax: estimates.runs(result, ax=ax)
    if getattr(result, "design_points", ()):
        yield "Importance factors", lambda ax: estimates.importance(result, ax=ax)
        for name in problem.model.joint.fields:
            yield "A field at the design point", functools.partial(fields.field, result, name)
    if problem.observations:  # the figures below are of the prior
        return
    is_sliced = 1 < problem.dimension <= _MAX_SLICED_DIMENSION and not problem.model.joint.fields
    if is_sliced and problem.model.limit_state.budget.has_spare_calls:
        yield "The limit state", lambda ax: plane.limit_state(result, ax=ax)
    if problem.copulas:
        yield "The dependence", lambda ax: samples.dependence(problem, ax=ax)
    if structures.find_design_point_response(result) is not None:
        yield "The structure at the design point", lambda ax: structures.structure(result, ax=ax)


def _describe_run(result: Any) -> list[tuple[str, str]]:
    provenance = result.provenance
    settings = {name: text for name, text in provenance.settings.items() if name not in _SETTINGS_SHOWN_ELSEWHERE}
    return [
        ("function", provenance.function),
        *(
            (name, textwrap.shorten(os.path.basename(text) if os.path.isabs(text) else text, _MAX_SETTING_LENGTH))
            for name, text in settings.items()
        ),
        *((name, find_version(name) or "not installed as a package") for name in ("jaxrel", "jax", "numpy", "scipy")),
        ("Python", platform.python_version()),
        ("device", jax.devices()[0].device_kind),
        ("written", f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"),
    ]
