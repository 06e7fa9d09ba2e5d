"""Figures of a regressor's inputs: their importance, and the fit at each level of a category."""

from typing import Any

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.surface import Surface

_MOST_ROWS = 16  # inputs or levels, so that a figure fits on a screen


def importance_panel(ranks: list[dict[str, Any]]) -> Panel:
    """Each input's permutation importance, from the `importance` of a model's summary."""
    ranks = ranks[:_MOST_ROWS]
    figure, axes = new_figure(height=1.2 + 0.3 * len(ranks))
    axes.barh(range(len(ranks)), [100 * rank["importance"] for rank in ranks])
    axes.set_yticks(range(len(ranks)), [rank["input"][:30] for rank in ranks])
    axes.invert_yaxis()
    axes.set(xlabel="share (%)")
    caption = (
        "How far the prediction moves when one input is shuffled, as a share of all such moves."
    )
    return Panel("importance", "Which inputs matter", caption, figure)


def levels_panel(
    key: str, surface: Surface, axis: int, observed: FloatArray, predicted: FloatArray
) -> Panel:
    """The commonest levels of a category. The arrays are by location, on the modelled scale."""
    name, labels = surface.inputs[axis], ["blank", *surface.levels[axis]]
    level = surface.points[:, axis].astype(int)
    rows = np.bincount(level, surface.counts)
    shown = np.argsort(-rows, kind="stable")[: min(_MOST_ROWS, np.count_nonzero(rows))]
    seen, mean = (
        np.bincount(level, surface.counts * x)[shown] / rows[shown] for x in (observed, predicted)
    )
    order = np.argsort(-seen)
    figure, axes = new_figure(height=1.4 + 0.27 * len(shown))
    back = np.exp if surface.log else np.asarray
    axes.plot(back(seen[order]), range(len(shown)), "o", color=COLOURS[0], label="observed")
    axes.plot(back(mean[order]), range(len(shown)), "|", ms=12, color=COLOURS[1], label="predicted")
    axes.set_yticks(range(len(shown)), [f"{labels[k][:24]} ({rows[k]:,.0f})" for k in shown[order]])
    axes.invert_yaxis()
    axes.set(xlabel=f"{'geometric ' * surface.log}mean of {surface.outputs[0]}")
    axes.legend()
    count, which = len(labels) - 1, "Each level"
    if len(shown) < count:
        which = f"The {len(shown)} commonest of {count:,} levels"
    caption = f"{which}, with the number of rows. Each location is predicted without its own rows."
    return Panel(key, f"By {name}", caption, figure)
