"""Figures of a model on a microcontroller: the error of shrinking it, and of integer maths."""

from typing import Any

import numpy as np

from kriglet.cli.console import format_value
from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.hil.verification import Verification


def budget_panel(summary: dict[str, Any], curve: list[tuple[float, float]]) -> Panel:
    """Error against size: this export, on the `curve` of (KB, error) that other budgets give."""
    cost, size = summary["reduction"], summary["blob_bytes"] / 1024
    sizes, errors = zip(*sorted(curve), strict=True)
    figure, axes = new_figure()
    axes.plot(sizes, errors, ".-", label="best model of that size")
    axes.plot(size, cost["mean_rms"], "o", markersize=9, label="this export")
    axes.axhline(cost["typical_std"], color="grey", linestyle=":", label="typical uncertainty")
    axes.set_xscale("log", base=2)
    octaves = np.arange(np.floor(np.log2(sizes[0]) - 0.1), np.ceil(np.log2(sizes[-1]) + 0.1) + 1)
    axes.set_xticks(2**octaves, [f"{size:g}" for size in 2**octaves])
    axes.set(xlabel="model size (KB)", ylabel="distance from the trained mean (RMS)")
    axes.set_ylim(0, None)
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        f"In {size:,.{int(size < 10)}f} KB the mean moves by {format_value(cost['mean_rms'])} "
        f"(root mean square), beside an uncertainty of {format_value(cost['typical_std'])}. The "
        "node's standard deviation is widened to allow for it."
    )
    return Panel("budget", "What the budget cost", caption, figure)


def device_panel(result: Verification) -> Panel:
    """The device's distance from the shrunk float model, in % of its limit, by kind of query."""
    summary, random = result.summary, np.random.default_rng(0)
    outcomes = [each for each in result.outcomes if np.isfinite(each.errors).any()]
    figure, axes = new_figure(height=1.6 + 0.5 * len(outcomes))
    for row, outcome in enumerate(outcomes):
        errors = outcome.errors[np.isfinite(outcome.errors)]
        shares = 100 * errors / (outcome.limit or 1)
        jittered = row + random.uniform(-0.3, 0.3, len(shares))
        axes.plot(shares, jittered, ".", markersize=3, alpha=0.5, color=COLOURS[0])
    limit = "tolerance" if summary["bound"] is None else "proved bound"
    axes.axvline(100, color=COLOURS[1])
    axes.set_yticks(range(len(outcomes)), [outcome.check for outcome in outcomes])
    axes.invert_yaxis()
    axes.set(xlabel=f"distance from the reduced model (% of the {limit})", xlim=(-1, None))
    emulated = summary["port"] in ("host", "qemu")
    caption = (
        f"{summary['queries']:,} queries to the {summary['device']} device"
        f"{', which is not a board' if emulated else ''}: {summary['mismatches']:,} answers "
        f"differ from the integer reference. The largest distance from the reduced float model is "
        f"{format_value(summary['max_error'])}; the line is the {limit}."
    )
    return Panel("device", "The device's rounding", caption, figure)
