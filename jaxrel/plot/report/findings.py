"""The sections on a result: its verdict, remaining life, governing modes, design points, and the effect of updating."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.analysis.analyze import analyze
from jaxrel.design.curves.hazard import HazardEstimate
from jaxrel.design.curves.result import Swept
from jaxrel.engine.messages import format_names
from jaxrel.plot import updating
from jaxrel.plot.report import page
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.redaction import hide_secrets
from jaxrel.plot.report.verdict import (
    Outcome,
    Target,
    Verdict,
    classify,
    convert_interval,
    format_beta,
    select_worst,
)
from jaxrel.results.design_point import DesignPoint, Row
from jaxrel.results.diagnostics import has_code
from jaxrel.results.display import Table, format_range, insert_column, select_round_indices
from jaxrel.results.estimate import Estimate

_MAX_DESIGN_POINTS = 3  # each takes a table, and later ones add little to pf
_MAX_ROWS = 12  # of modes, and of the elements of vectors at a design point
_MAX_POSTERIORS = 3  # each takes a figure
_MIN_SHARE = 0.001  # the least that is printed as a percentage
_PRIOR_COV = 0.05  # of the prior's remaining life, and of its pf unless that of analyze applies: it decides nothing
_SAME_POINT = 0.01  # in u: above the error of a search, below the distance between two design points
_APPROXIMATIONS = {"sorm": "SORM", "cornell": "Cornell's index", "sobol": "sampling without an interval"}
_LOOSE_CODES = ("surrogate_error", "form_not_checked")  # of warnings that the interval lacks an error


class Findings:
    """What the page says of one result. It samples the remaining life, the modes and the prior, each at most once."""

    def __init__(self, result: Any, target: Target, appendix: Appendix) -> None:
        self.result, self.target, self.appendix = result, target, appendix
        self.problem = result.provenance.problem
        self.estimate = getattr(result, "estimate", result)  # a sampled sensitivity holds one
        self.has_spare_calls = self.problem.model.limit_state.budget.has_spare_calls
        self.has_changed = any(
            each.has_changed() for each in self.problem.model.functions if hasattr(each, "has_changed")
        )
        self.life = self._compute_life(self.estimate)

    def _compute_life(self, estimate: Any, **options: Any) -> Any:
        if self.target.step is None or self.target.beta is None:
            return None
        if not getattr(estimate, "has_cumulative", False):
            raise ValueError(
                f"A verdict for each period of {self.target.period} needs pf against time, which this result lacks. "
                "Use analyze, or leave out period for a verdict on all the times together."
            )
        return estimate.compute_remaining_life(beta=self.target.beta, step=self.target.step, **options)

    @functools.cached_property
    def prior(self) -> Estimate | None:
        if not (self.problem.observations and self.has_spare_calls and isinstance(self.estimate, Estimate)):
            return None
        if isinstance(self.estimate, HazardEstimate):  # its problem has only one value of the hazard
            return None
        _, function, settings = self.result.provenance
        target_cov = float(settings["target_cov"]) if function == "analyze" else _PRIOR_COV
        return analyze(self.problem.prior, target_cov=target_cov)

    @property
    def warnings(self) -> list[str]:
        changed = "A function or a constant has changed since the analysis, so the listing is not what was analysed."
        texts = [*[changed] * self.has_changed, *["The method did not converge."] * (not self.result.converged)]
        return list(dict.fromkeys([*texts, *self.result.warnings, *(self.life.warnings if self.life else ())]))

    def decide(self, interval: tuple[float, float] | None = None) -> Verdict:
        """`interval` is a sampled one of beta, for a first-order result that has none of its own."""
        result, ci = self.result, getattr(self.result, "ci", None)
        is_loose = getattr(result, "basis", "") == "form" or has_code(result.warnings, *_LOOSE_CODES)
        is_approximate = (ci is None and interval is None) or is_loose
        if isinstance(result, Swept):
            outcome, lines = self._decide_curve(is_approximate)
        elif np.isnan(result.beta) and result.converged:  # Sobol' indices of g
            if self.target.beta is not None:
                raise ValueError("This result has no pf to compare with target_beta. Report that of analyze.")
            outcome, lines = None, []
        else:
            interval = interval or convert_interval(ci)
            lines = [f"{self._describe_scope()}: {format_beta(result.beta, interval)}, pf = {result.pf:.3e}."]
            outcome = self._classify(interval or (result.beta,) * 2, result.converged, is_approximate)
        if self.life:
            outcome, lines = self._decide_periods(is_approximate, lines)
        if is_approximate and not np.isnan(result.beta).all():
            name = _APPROXIMATIONS.get(getattr(result, "method", ""), "FORM")
            name = "a surrogate" if has_code(result.warnings, "surrogate_error") else name
            lines.append(
                f"This is an approximation by {name}, whose error is unknown. Confirm it by sampling g itself."
            )
        count = len(self.warnings)
        lines += [f"Read the {f'{count} warnings' if count > 1 else 'warning'} below."] * bool(count)
        return Verdict(Outcome.INVALID if self.has_changed else outcome, [*self.target.describe(), *lines])

    def _classify(self, limits: Any, is_converged: bool, is_approximate: bool) -> Outcome | None:
        target = self.target.beta
        return None if target is None else classify(target, limits, is_converged, is_approximate, bool(self.warnings))

    def _describe_scope(self) -> str:
        at, unit = getattr(self.problem.limit_state, "times", None), self.problem.units.get("time", "")
        scope = "Result" if at is None else f"All times together ({at[0]:g} to {at[-1]:g}{f' {unit}' * bool(unit)})"
        return scope + ", given the observations" * bool(self.problem.observations)

    def _decide_curve(self, is_approximate: bool) -> tuple[Outcome | None, list[str]]:
        curve = self.result
        if self.target.step:
            raise ValueError("A curve of over_time has only the pf of all its times together. Leave out period.")
        limits = -ndtri(np.transpose(curve.ci[::-1])) if hasattr(curve, "ci") else np.c_[curve.beta, curve.beta]
        outcomes = [
            self._classify(each, ok, is_approximate) for each, ok in zip(limits, curve.converged_at, strict=True)
        ]
        values, name = (curve.values, curve.parameter) if curve.values.ndim == 1 else (np.arange(len(outcomes)), "row")
        lines = [f"Result: β from {format_range(curve.beta[~np.isnan(curve.beta)], 4)}."] if curve.converged else []
        for outcome, run in itertools.groupby(np.argsort(values), outcomes.__getitem__):
            lines += [f"At {name} = {format_range(values[list(run)])}: {outcome.value[0]}."] if outcome else []
        return select_worst(outcomes), lines

    def _decide_periods(self, is_approximate: bool, lines: list[str]) -> tuple[Outcome | None, list[str]]:
        life, rates, remaining = self.life, self.life.rates, self._format_life(self.life)
        worst, limits = rates.loc[rates["beta"].idxmin()], (rates["beta_low"].min(), rates["beta_high"].min())
        own = [
            f"Remaining life after time {life.start:g}: {remaining}. The limit of β is {life.format_value()}.",
            f"Worst period ({worst['start']:g} to {worst['time']:g}): {format_beta(worst['beta'], limits)}.",
        ]
        return self._classify(limits, self.result.converged and life.converged, is_approximate), own + lines

    def _format_life(self, life: Any) -> str:
        if life.status == "missed_at_start":
            return "none"
        longest = f"more than {life.rates['time'].max() - life.start:g}"
        length = longest if life.remaining is None else life.format_time(life.remaining)
        length = length if life.status == "reached" or life.ci[0] == np.inf else f"probably {length}"
        return f"{length} {self.problem.units.get('time', '')}".strip()

    def describe_result(self) -> Iterator[str]:
        summary, points = self.result.summary(), getattr(self.result, "design_points", ())
        yield page.render_table([(label, hide_secrets(text)) for label, text in summary.facts], header=False)
        system = getattr(self.estimate, "system", None)
        shown_elsewhere = [each.table(self.problem.units) for each in points[:1]] + (system.tables() if system else [])
        yield from (self.appendix.render_table(table) for table in summary.tables if table not in shown_elsewhere)

    def describe_life(self) -> Iterator[str]:
        if not self.life:
            return
        rates, prior = self.life.rates, self.prior
        prior_life = prior and self._compute_life(prior, target_cov=_PRIOR_COV, max_calls=prior.calls)

        def draw(ax: Any) -> None:
            if prior_life:
                prior_life.plot(ax=ax, label="prior")
            self.life.plot(ax=ax, label="updated" if prior_life else None)

        yield page.render_paragraph(
            "The pf of a period is (pf(end) - pf(start)) / (1 - pf(start)), where pf(t) is the probability of "
            "failure by time t. The remaining life ends where its β falls to the target."
        )
        yield page.render_image("Beta of each period against the target", draw)
        first_missed = np.flatnonzero(rates["beta"] <= self.life.beta)[:1]
        deciding = np.clip([*first_missed - 1, *first_missed, 0], 0, None)
        shown = rates.iloc[np.union1d(select_round_indices(rates["time"].to_numpy(), 6), deciding)]
        rows = [
            (f"{row.start:g}", f"{row.time:g}", *(f"{each:z.3f}" for each in (row.beta, row.beta_low, row.beta_high)))
            for row in shown[np.isfinite(shown["beta"])].itertuples()
        ]
        yield page.render_table([("from", "to", "β", "95 % low", "95 % high"), *rows])
        if prior_life:
            yield page.render_paragraph(f"Without the observations, the limit of β is {prior_life.format_value()}.")

    def describe_modes(self) -> Iterator[str]:
        if getattr(self.estimate, "has_modes", False) and self.estimate.pf:
            yield from _describe_mode_table(self.estimate.modes)
        elif (system := getattr(self.estimate, "system", None)) and not self.estimate.has_cumulative:
            for header, *rows in system.tables():
                rows.sort(key=lambda row: float(row[1]) if row[1] != "-" else np.inf)
                yield self.appendix.render_table([header, *rows])

    def describe_update(self) -> Iterator[str]:
        if not self.problem.observations:
            return
        if self.prior:
            columns = [("", "pf", "95 % interval", "β", "converged")]
            for name, each in {"prior": self.prior, "updated": self.estimate}.items():
                interval, converged = "{:.3e} to {:.3e}".format(*each.ci), "yes" if each.converged else "NO"
                columns.append((name, f"{each.pf:.3e}", interval, f"{each.beta:z.3f}", converged))
            yield page.render_table(columns)
            yield page.render_list(f"Prior: {text}" for text in self.prior.warnings if text not in self.result.warnings)
        if self.problem.solver:  # samples of the posterior may each cost a run
            return
        draws = updating.Draws.of(self.problem)
        if not (names := draws.sort_names(min_change=1)):
            yield page.render_paragraph(
                "No variable's distribution has moved beyond sampling noise, except in its tails."
            )
            return
        yield page.render_paragraph("The variables that have changed beyond sampling noise, from samples:")
        yield self.appendix.render_table(insert_column(draws.table(), 1, "unit", self.problem.units))
        yield page.render_list(draws.notes)
        for name in names[:_MAX_POSTERIORS]:
            yield page.render_image("The prior and the posterior", functools.partial(updating.compare, draws, name))

    def describe_design_points(self) -> Iterator[str]:
        points, system = getattr(self.result, "design_points", ()), getattr(self.estimate, "system", None)
        count = 1 if hasattr(self.problem.limit_state, "times") else _MAX_DESIGN_POINTS
        for number, point in enumerate(points[:count], 1):
            owners = system.find_owners(point.u, _SAME_POINT) if system else []
            mode = f", of {format_names(owners)}" if owners else ""
            yield page.render_paragraph(f"Point {number} of {len(points)}{mode}, at β = {point.beta:z.4f}:")
            yield self.appendix.render_table(build_point_table(point, self.problem.units))
        if points and self.problem.copulas:
            yield page.render_paragraph(
                "With a copula, a design point and its β depend on the order of the copula's names."
            )
        if points and self.problem.normal_correlation is not None:
            yield page.render_paragraph(
                "With correlation, u and alpha depend on the order of the variables. Importance does not."
            )


def _describe_mode_table(modes: Any) -> Iterator[str]:
    """The whole modes and then the elements of arrays, each with the largest shares first."""
    yield page.render_paragraph(
        "A mode's share is the probability that it has failed, given that the system has. Shares overlap, so they can "
        "add up to more than 100 %."
    )
    is_shown, array_depth = [], np.inf
    for depth, is_element in zip(modes["depth"], modes["element"].notna(), strict=True):
        array_depth = min(array_depth, depth) if is_element else np.inf if depth < array_depth else array_depth
        is_shown.append(not is_element or depth <= array_depth)  # not the inputs of an elementwise gate
    modes = modes[is_shown].sort_values("share", ascending=False, kind="stable")
    for kind, group in modes.groupby(np.where(modes["element"].isna(), "mode", "element"), sort=False):
        shown = group[group["share"] >= _MIN_SHARE].head(_MAX_ROWS)
        rows = [(kind, "share", "95 % interval", "own pf", "own β")]
        for row in shown.itertuples():
            interval = f"{_format_share(row.share_low)} to {row.share_high:.1%}"
            rows.append((row.Index, f"{row.share:.1%}", interval, f"{row.pf:.3e}", f"{row.beta:z.3f}"))
        yield from [page.render_table(rows)] * (len(rows) > 1)
        if len(rest := group["share"].iloc[len(shown) :]):
            names = format_names(list(rest.index)) if kind == "mode" else f"{len(rest):,} more elements"
            yield page.render_paragraph(f"Each with a share of at most {max(rest.max(), _MIN_SHARE):.1%}: {names}.")


def build_point_table(point: DesignPoint, units: Mapping[str, str]) -> Table:
    """A long table has its most important rows, and then one for the rest of each vector and one for other scalars."""
    rows = point.rows()
    owners = [name for name, x in point.x.items() for _ in range(1 if name in point.fields else np.size(x))]
    shown = list(range(len(rows)))
    if len(rows) > _MAX_ROWS:
        order = sorted(shown, key=lambda index: -rows[index].importance)
        shown = [index for index in order[:_MAX_ROWS] if rows[index].importance >= _MIN_SHARE]
    table = [("variable", "design point", "u", "alpha", "importance")]
    for label, x, u, alpha, share in (rows[index] for index in shown):
        table.append((label, format_range(x), f"{u:z.4f}", f"{alpha:z.4f}", _format_share(share)))
    others: dict[str, list[Row]] = {}
    for index in sorted(set(range(len(rows))) - set(shown)):
        others.setdefault(owners[index] if rows[index].label != owners[index] else "", []).append(rows[index])
    for name, rest in others.items():
        label = f"{name}[{len(rest):,} {'others' if len(rest) < owners.count(name) else 'elements'}]"
        label = label if name else rest[0].label if len(rest) == 1 else f"{len(rest):,} other variables"
        values = format_range([row.x for row in rest], 4) if name or len(rest) == 1 else ""
        table.append((label, values, "", "", _format_share(sum(row.importance for row in rest))))
    return insert_column(table, 2, "unit", units)


def _format_share(share: float) -> str:
    return "<0.1%" if share < _MIN_SHARE else f"{share:.1%}"
