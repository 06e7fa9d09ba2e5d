"""The report's figures for `flows`, which cuts time into frames and gives each a pattern: a field
of velocities. They show each pattern's arrows and uncertainty, a timeline and the transitions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows import FlowPatterns

_MAPS, _MATRIX_PATTERNS, _ARROWS_ACROSS = 6, 20, 22  # as many as stay legible on a page
_STEPS = (1, 5, 20, 60)  # frames ahead, one for each transition matrix
# These keep a map legible: the positions that show where a pattern is; the share of the usual
# traffic that earns a cell an arrow; and the share of the top speed under which a dot is drawn.
_FEWEST_POSITIONS, _SPARSE, _SLOW = 20, 0.2, 0.15


def panels(model: FlowPatterns) -> Iterator[Panel]:
    shares = np.bincount(model.labels_) / len(model.labels_)
    order = np.argsort(-shares, kind="stable")
    common = {int(k): f"Pattern {k}: {shares[k]:.0%} of frames" for k in order[:_MAPS]}
    area = _Area(model)
    title, finding = "The common patterns" if len(common) > 1 else "The one field", ""
    if test := model.description().regime_test:  # Do several patterns predict better than one?
        finding = f" On held-out time, {test.patterns} patterns are {test.summary()['held_out']}."
        if len(common) > 1 and not test.has_regimes:
            title += ", which may be chance"
    yield Panel(
        "patterns",
        title,
        "Each arrow is the velocity expected of a vehicle there. A dot is traffic that stands, or "
        "goes both ways. They are drawn where the pattern had traffic; grey marks where any "
        "pattern had." + finding,
        _arrows(model, area, common),
    )
    yield _uncertainty(model, area, common)
    yield _timeline(model)
    yield _transitions(model, np.sort(order[:_MATRIX_PATTERNS]).tolist())


class _Area:
    """The training positions, and how to draw maps of them."""

    def __init__(self, model: FlowPatterns) -> None:
        described = model.description()
        self.sites, columns = described.history.sites, described.framing.columns
        self.names = columns.input_names
        low, high = np.quantile(self.sites, [0.001, 0.999], axis=0)
        aspect = 1 / np.cos(np.radians(low[1])) if columns.degrees else 1.0
        sides = np.where(high > low, high - low, (high - low).max() or 1.0)
        true_shape = sides[1] * aspect / sides[0]
        self.shape = float(np.clip(true_shape, 0.35, 1.5))  # a long road is drawn wider
        self.stretch = np.array([1, self.shape / true_shape])  # and its arrows turn to match
        self.limits = np.array([low, high]) + np.outer([-0.07, 0.07], sides)
        self._cell_size = sides / [1, self.shape] * max(self.shape, 1) / _ARROWS_ACROSS
        self._recent = recent = described.history.recent
        self._patterns = np.repeat(model.labels_[-len(recent) :], recent.sizes)

    def arrows(self, pattern: int) -> FloatArray:
        """The most central position in each busy cell of a grid: of the pattern's recent traffic,
        or of all traffic if that is too little."""
        seen = self._recent.positions[self._patterns == pattern]
        seen = seen if len(seen) >= _FEWEST_POSITIONS else self.sites
        places = (seen - self.limits[0]) / self._cell_size
        order = np.argsort(np.abs(places % 1 - 0.5).sum(axis=1))
        _, first, counts = np.unique(
            np.floor(places[order]), axis=0, return_index=True, return_counts=True
        )
        return seen[order[first[counts >= _SPARSE * counts.mean()]]]

    def maps(self, titles: list[str]) -> tuple[Figure, list[Any]]:
        """A figure with an empty map for each title, two to a row."""
        columns = min(len(titles), 2)
        rows = -(-len(titles) // columns)
        height = rows * (min(5.6 / columns * self.shape, 4.5) + 0.35) + 1.2
        figure, grid = new_figure(rows, columns, height, sharex=True, sharey=True, squeeze=False)
        for axes, title in zip(grid.flat, titles, strict=False):
            axes.set(title=title, xlim=self.limits[:, 0], ylim=self.limits[:, 1])
            axes.set_box_aspect(self.shape)
            axes.locator_params(nbins=3)
        for axes in grid.flat[len(titles) :]:
            axes.set_visible(False)
        for axes in grid[:, 0]:
            axes.set_ylabel(self.names[1])
        for axes in grid.flat[len(titles) - columns : len(titles)]:
            axes.set_xlabel(self.names[0], visible=True)
            axes.tick_params(labelbottom=True)
        return figure, list(grid.flat[: len(titles)])


def _arrows(model: FlowPatterns, area: _Area, titles: dict[int, str]) -> Figure:
    """Colour shows speed. So does length, within limits that keep arrows visible and apart."""
    figure, maps = area.maps(list(titles.values()))
    places = [area.arrows(k) for k in titles]
    means = [model.field(k, points)[0] for k, points in zip(titles, places, strict=True)]
    top = float(np.quantile(np.hypot(*np.concatenate(means).T), 0.97)) or 1.0
    colours = {"norm": Normalize(0, top), "cmap": "viridis"}
    style = {"scale": 10, "width": 0.009, "headwidth": 3.5, "pivot": "middle"}
    for axes, points, mean in zip(maps, places, means, strict=True):
        axes.plot(*area.sites.T, ".", color="0.88", markersize=2, zorder=0, rasterized=True)
        speed, heading = np.hypot(*mean.T), mean * area.stretch
        slow = speed < _SLOW * top
        size = np.clip(speed / top, 0.4, 1.1) / np.maximum(np.hypot(*heading.T), 1e-300)
        drawn = axes.scatter(*points[slow].T, 12, speed[slow], **colours)
        if not slow.all():
            arrows = (heading * size[:, None])[~slow]
            axes.quiver(*points[~slow].T, *arrows.T, speed[~slow], **colours, **style)
    figure.colorbar(drawn, ax=maps, location="bottom", label="speed", shrink=0.6, aspect=30)
    return figure


def _uncertainty(model: FlowPatterns, area: _Area, titles: dict[int, str]) -> Panel:
    figure, maps = area.maps(list(titles.values()))
    spreads = np.array([np.hypot(*model.field(k, area.sites, latent=True)[1].T) for k in titles])
    scale = Normalize(0, float(np.quantile(spreads, 0.98)))
    for axes, spread in zip(maps, spreads, strict=True):
        drawn = axes.scatter(*area.sites.T, 7, spread, norm=scale, cmap="magma_r", rasterized=True)
    label = "standard deviation of the velocity"
    figure.colorbar(drawn, ax=maps, location="bottom", label=label, shrink=0.6, aspect=30)
    caption = (
        "The standard deviation of the field itself, without the scatter of single vehicles. It is "
        "high where a pattern has seen little traffic, or traffic that varied much."
    )
    return Panel("uncertainty", "How well each pattern is known", caption, figure)


def _timeline(model: FlowPatterns) -> Panel:
    """A bar for each run of consecutive frames that have one pattern."""
    described = model.description()
    labels, framing = model.labels_, described.framing
    figure, axes = new_figure(height=min(1.4 + 0.25 * model.n_patterns_, 6))
    starts, label = model.times_, framing.columns.time
    length = framing.length
    if (np.diff(described.history.numbers) < 0).any():  # Frame numbers restart with a recording.
        starts, length, label = np.arange(len(labels), dtype=float), 1, "frame, in training order"
    elif framing.dated:
        span = starts[-1] - starts[0]
        name, unit = ("hours", 3600) if span > 10_000 else ("minutes", 60)
        starts, length, label = (starts - starts[0]) / unit, length / unit, f"{name} from the start"
    breaks = np.flatnonzero((np.diff(labels) != 0) | (np.diff(starts) > 1.5 * length)) + 1
    first, last = np.append(0, breaks), np.append(breaks, len(labels)) - 1
    for k in range(model.n_patterns_):
        mine = labels[first] == k
        begin, end = starts[first[mine]], starts[last[mine]] + length
        runs = np.column_stack([begin, end - begin])
        colour = COLOURS[k % len(COLOURS)]
        axes.broken_barh(runs, (k - 0.4, 0.8), color=colour, linewidth=0.2, rasterized=True)
    axes.set(xlabel=label, ylabel="pattern", ylim=(model.n_patterns_ - 0.5, -0.5))
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    caption = "The pattern of each training frame. Traffic lights show as a repeating staircase."
    return Panel("timeline", "Timeline", caption, figure)


def _transitions(model: FlowPatterns, shown: list[int]) -> Panel:
    figure, grid = new_figure(2, 2, 6.6, sharex=True, sharey=True)
    ticks = range(0, len(shown), -(-len(shown) // 10))
    for axes, steps in zip(grid.flat, _STEPS, strict=True):
        matrix = model.transition_matrix(steps)[np.ix_(shown, shown)]
        drawn = axes.imshow(matrix, cmap="Blues", norm=PowerNorm(0.5, 0, 1))
        axes.set_title(f"{steps} frame{'s' * (steps > 1)} later")
        axes.set_xticks(ticks, [str(shown[i]) for i in ticks])
        axes.set_yticks(ticks, [str(shown[i]) for i in ticks])
        axes.set(xlabel="to pattern", ylabel="from pattern")
        axes.label_outer()
        for (row, column), chance in np.ndenumerate(matrix if len(shown) <= 5 else []):
            colour = "white" if chance > 0.4 else "black"
            axes.text(column, row, f"{chance:.2f}", ha="center", va="center", color=colour)
    figure.colorbar(drawn, ax=grid, location="bottom", label="probability", shrink=0.6, aspect=30)
    caption = (
        "From the pattern of a row, the chance of each column's pattern some frames later. Once "
        "the rows look alike, the present says nothing about that far ahead."
    )
    return Panel("transitions", "What follows what", caption, figure)
