"""Figures of what a regressor's inputs do, and of a sensor's calibration against a reference."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.plane import usual_point
from kriglet.cli.figures.style import COLOURS, MOST_DOTS, new_figure
from kriglet.cli.headlines import rounded
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.surfaces.surface import Surface
from kriglet.trainer.tree.fitted.backtest import Backtest

_MOST_CURVES = 6  # two rows of three
_MOST_ROWS = 16  # inputs or levels, so that a figure fits on a screen
_BEYOND = 0.3  # how far past the data a curve is drawn, as a share of their range


def agreement_panel(
    surface: Surface, targets: FloatArray, mean: FloatArray, raw: tuple[str, Any] | None, how: str
) -> Panel:
    """Held-out predictions, and any raw reading, against the targets. `how`: what was held out."""
    (target,), (figure, axes) = surface.outputs, new_figure()
    dots = np.random.default_rng(0).permutation(len(targets))[:MOST_DOTS]
    series = [("calibrated" if raw else "predicted", mean, COLOURS[0])]
    series += [(f"raw {raw[0][:30]}", raw[1], COLOURS[4])] if raw else []
    for name, values, colour in reversed(series):
        label = f"{name}: RMSE {rounded(rmse(targets, values))}"
        axes.plot(targets[dots], values[dots], ".", ms=4, alpha=0.5, color=colour, label=label)
    axes.axline((targets[0], targets[0]), slope=1, color="black", lw=1, ls=":")
    axes.set(xlabel=target, ylabel="reading" if raw else f"predicted {target}")
    axes.legend(markerscale=3, loc="upper left")
    caption = f"Each row is predicted without {how}. On the dotted line, it agrees with {target}."
    return Panel("agreement", "Against the reference", caption, figure)


def over_time_panel(target: str, backtest: Backtest) -> Panel:
    times: Any = backtest.times.astype("M8[s]") if backtest.is_dated else backtest.times
    figure, (levels, errors) = new_figure(2, 1, sharex=True)
    levels.plot(times, backtest.targets, ".", ms=2, color="0.6", label=target[:30])
    levels.plot(times, backtest.mean, lw=0.8, color=COLOURS[0], label="model")
    levels.set_ylabel(target[:30])
    ends = (end - backtest.mean for end in (backtest.low, backtest.high))
    errors.fill_between(times, *ends, lw=0, alpha=0.25, color=COLOURS[0], label="95 % interval")
    misses = backtest.targets - backtest.mean
    errors.plot(times, misses, ".", ms=2, color=COLOURS[1], label="error")
    errors.axhline(0, color="black", lw=0.5)
    errors.set_ylabel("error")
    inliers = backtest.weights == 1
    if inliers.any() and not inliers.all():  # Outliers would otherwise set the scale.
        levels.set_ylim(*_padded(backtest.targets[inliers]))
        errors.set_ylim(*_padded(misses[inliers]))
    figure.legend(loc="outside upper center", ncols=4, markerscale=4, columnspacing=1)
    caption = (
        "Each block of time is predicted from the others. Errors that stay on one side for days "
        "are drift, or a missing input. A positive error means that the reference was higher."
    )
    return Panel("time", "The error over time", caption, figure)


def curve_panels(surface: Surface, ranks: list[dict[str, Any]]) -> Iterator[Panel]:
    """The prediction along each numeric input, by importance (`ranks`), with the others fixed."""
    names = [rank["input"] for rank in ranks] or list(surface.inputs)
    shown = [i for name in names for i in surface.numeric if surface.inputs[i] == name]
    shown = shown[:_MOST_CURVES]
    columns = min(len(shown), 2 if len(shown) in (2, 4) else 3)
    rows = -(-len(shown) // columns)
    figure, grid = new_figure(rows, columns, 1.6 + 1.7 * rows, squeeze=False, sharey=True)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    inside = []
    for axes, axis in zip(grid.flat, shown, strict=False):
        queries, (low, high) = np.tile(usual_point(surface), (200, 1)), data_range(surface, axis)
        queries[:, axis] = x = drawn_range(surface, axis, len(queries))
        mean, std = (column[:, 0] for column in surface.moments(queries))
        ends = np.array(surface.ends(mean, std))
        axes.fill_between(x, *ends, alpha=0.25, lw=0)
        axes.plot(x, mean)
        shade_beyond(axes, surface, axis)
        axes.set_xlabel(surface.inputs[axis][:24])
        inside += [mean, ends[:, (low <= x) & (x <= high)].ravel()]
    grid[0, 0].set_ylim(*_padded(np.concatenate(inside)))
    figure.supylabel(surface.outputs[0][:40], fontsize="medium")
    caption = (
        "The mean and the 95 % interval as one input moves and the others keep usual values. In "
        "the grey margins there are no data, and the model extrapolates."
    )
    yield Panel("mean", "What each input does", caption, figure)


def data_range(surface: Surface, axis: int) -> tuple[float, float]:
    column = surface.points[:, axis]
    return float(column.min()), float(column.max())


def drawn_range(surface: Surface, axis: int, count: int) -> FloatArray:
    """Values along an input, past the data if the model extrapolates; negative only if data are."""
    low, high = data_range(surface, axis)
    last = surface.postprocess
    reach = _BEYOND * (high - low) * bool(last and last.extrapolates[axis])
    return np.linspace(max(low - reach, 0) if low >= 0 else low - reach, high + reach, count)


def shade_beyond(axes: Any, surface: Surface, axis: int) -> None:
    (first, last), (low, high) = drawn_range(surface, axis, 2), data_range(surface, axis)
    for start, end in ((first, low), (high, last)):
        if end > start:
            axes.axvspan(start, end, color="0.93", lw=0, zorder=0)


def _padded(values: FloatArray) -> tuple[float, float]:  # axis limits with a margin
    margin = 0.08 * np.ptp(values) or 1.0
    return float(values.min() - margin), float(values.max() + margin)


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
    """Observed and predicted means by level of a category. Arrays are by location, as modelled."""
    name, labels = surface.inputs[axis], ["blank", *surface.levels[axis]]
    level = surface.points[:, axis].astype(int)  # The arrays hold logarithms if `surface.log`.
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
