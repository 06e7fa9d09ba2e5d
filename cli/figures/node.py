"""Figures of a model on a node: what the budget cost, and the device's errors."""

from typing import cast

import numpy as np

from kriglet.cli.console import format_value
from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.codegen.folder import Export
from kriglet.codegen.layered.wide import WideLeaf
from kriglet.codegen.regressor.choice import Chooser
from kriglet.codegen.regressor.engines import engine_of
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.hil.verification import Verification
from kriglet.trainer.surfaces.surface import Surface

_BUDGETS_KB = (4, 8, 16, 32, 64, 128, 256, 512)


def budget_panel(surface: Surface, export: Export) -> Panel:
    """The reduction's error at smaller budgets, and at a larger one if the export's was full."""
    cost, size = export.summary["reduction"], export.summary["blob_bytes"] / 1024
    program = cast(FieldProgram, export.program)
    is_wide = any(isinstance(leaf, WideLeaf) for leaf in program.field.leaves())
    most = max(size * (2 if program.filled else 0.8), _BUDGETS_KB[0])
    chooser = program.chooser or Chooser(
        surface, max(int(1024 * most), len(program.blob.data)), True
    )
    points = [(size, cost["mean_rms"])]
    for budget in (kb for kb in _BUDGETS_KB if chooser.least <= 1024 * kb and kb <= most):
        reduced, _, figures = chooser.within(1024 * budget, try_wide=is_wide)
        engine = engine_of(reduced)
        blob, _ = engine.pack(reduced, engine.scale(reduced, chooser.training.spread))
        points.append((len(blob.data) / 1024, figures["mean_rms"]))
    sizes, errors = zip(*sorted(points), strict=True)
    figure, axes = new_figure()
    axes.plot(sizes, errors, ".-", label="best model of that size")
    axes.plot(size, cost["mean_rms"], "o", markersize=9, label="this export")
    axes.axhline(cost["typical_std"], color="grey", linestyle=":", label="typical uncertainty")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlabel="model size (KB)", ylabel="distance from the trained mean (RMS)", ylim=(0, None)
    )
    axes.legend()
    caption = (
        f"In {size:,.0f} KB the mean moves by {format_value(cost['mean_rms'])} on average (root "
        f"mean square), beside an uncertainty of {format_value(cost['typical_std'])}. The node's "
        "standard deviation is widened to allow for it."
    )
    return Panel("budget", "What the budget cost", caption, figure)


def device_panel(result: Verification) -> Panel:
    """Each kind of query's errors, as a share of its limit."""
    summary, random = result.summary, np.random.default_rng(0)
    figure, axes = new_figure(height=1.6 + 0.5 * len(result.outcomes))
    for row, outcome in enumerate(result.outcomes):
        errors = outcome.errors[np.isfinite(outcome.errors)]
        shares = 100 * errors / (outcome.limit or 1)
        spread = row + random.uniform(-0.3, 0.3, len(shares))
        axes.plot(shares, spread, ".", markersize=3, alpha=0.5, color=COLOURS[0])
    limit = "tolerance" if summary["bound"] is None else "proved bound"
    axes.axvline(100, color=COLOURS[1])
    axes.set_yticks(range(len(result.outcomes)), [outcome.check for outcome in result.outcomes])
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
