"""How a problem prints."""

from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.inputs.distributions.base import format_value
from jaxrel.model.model import Model
from jaxrel.results.base import format_variance_facts
from jaxrel.results.display import Summary, Table, format_range, insert_column

_CORRELATION_LABELS = {
    "correlation": "Pearson's, after Nataf",
    "normal_correlation": "in normal space",
    "rank_correlation": "Spearman's, of ranks",
}


def build_summary(model: Model) -> Summary:
    joint, facts = model.joint, [("dimension", str(model.dimension))]
    facts += format_variance_facts({name: each.variance_kept for name, each in joint.fields.items()})
    if joint.cholesky is not None:
        facts.append(("correlation", _CORRELATION_LABELS[joint.given_correlation[0]]))
    facts += [("copula", repr(each.given)) for each in joint.copulas]
    facts += [("given", repr(each.given)) for each in model.observations]
    facts += [("note", text) for text in model.list_notes()]
    table = build_input_table(model)
    return Summary("Problem", facts, [insert_column(table, len(table[0]), "source", dict(model.annotations.sources))])


def build_input_table(model: Model) -> Table:
    """A row for each variable and parameter. The moments of an array are given by their range."""
    joint, rows = model.joint, []
    for name in joint.layout.names:
        marginal = joint.marginals.get(name)
        moments = (_format_moment(marginal.mean), _format_moment(marginal.std)) if marginal else ("", "")
        shown = joint.fields[name].with_distribution(marginal) if name in joint.fields else marginal
        rows.append((name, *moments, repr(shown) if shown else "Conditional"))
    for name, value in model.parameters.items():
        is_array = np.ndim(value) > 0
        rows.append(
            (
                name,
                _format_moment(value) if is_array else format_value(value),
                "",
                "fixed" + f": {format_value(value)}" * is_array,
            )
        )
    shapes = joint.layout.shape_by_name | {name: np.shape(value) for name, value in model.parameters.items()}
    table = insert_column(
        [("variable", "mean", "std", "distribution"), *rows], 3, "unit", dict(model.annotations.units)
    )
    return insert_column(table, 1, "size", {name: "x".join(map(str, shape)) for name, shape in shapes.items()})


def _format_moment(value: Any) -> str:
    """A heavy tail, as of a predictive LogNormal, leaves no finite moment."""
    if is_traced(value):
        return format_value(value)
    return format_range(value) if np.isfinite(value).all() else "-"
