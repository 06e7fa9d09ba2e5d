"""The colours, size and matplotlib settings that all figures share."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MOST_DOTS = 3000  # in a scatter plot. More would only cover each other.

_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "axes.titlesize": "medium",
    "date.converter": "concise",
    "font.size": 11,
    "legend.frameon": False,
    "text.parse_math": False,  # a column named "$ per km$" is text
}


def styled() -> AbstractContextManager[None]:
    """A context in which matplotlib draws in the project's style."""
    return matplotlib.rc_context(_SETTINGS)


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis 10, 20, 50... matplotlib would use TeX, which is off here."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(NullFormatter())


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 4.2, **subplots: Any
) -> tuple[Figure, Any]:
    """A figure of the report's width and its axes, unknown to pyplot, so it needs no display."""
    figure = Figure(figsize=(6.4, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **subplots)
