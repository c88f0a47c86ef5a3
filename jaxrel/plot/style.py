"""What all figures share."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from jaxrel.results.display import find_annotation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#767676"
CYCLE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black")
# A plain constrained layout clips a wide legend beside axes of equal scales.
FIGURE: dict[str, Any] = {"figsize": (7.0, 4.4), "layout": "compressed"}
_LONGEST_LABEL = 40  # characters: a longer one squeezes the axes


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(**FIGURE)[1]


def cycle_line_styles() -> Iterator[dict[str, Any]]:
    """Yield keywords for lines that differ in both colour and dashes."""
    for colour, dashes in zip(itertools.cycle(CYCLE), itertools.cycle(("-", "--", "-.", ":"))):
        yield {"color": colour, "ls": dashes}


def text(name: object) -> str:
    """A user's name as a label: never read as a formula or as hidden from the legend, and never too long."""
    label = " ".join(str(name).split())
    label = label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
    return " " * label.startswith("_") + label.replace("$", r"\$")


def format_quantity(name: str, units: Mapping[str, str]) -> str:
    """An axis label: the name, and its unit if it has one."""
    unit = find_annotation(units, name)
    return f"{text(name)} ({text(unit)})" if unit else text(name)


def finish(ax: Axes, title: str, x: str, y: str, handles: list[Any] | None = None) -> Axes:
    """Label the axes, and put the legend beside them, where it can hide nothing."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if entries := [*ax.get_legend_handles_labels()[0], *(handles or [])]:
        ax.legend(handles=entries, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    return ax


def require(subject: Any, kind: Any, figure: str, expected: str) -> None:
    if not isinstance(subject, kind):
        raise TypeError(f"plot.{figure} needs {expected}, not a {type(subject).__name__}.")
