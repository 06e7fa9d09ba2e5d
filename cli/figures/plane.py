"""The two inputs over which a regressor is drawn as a map, and the values of all the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from kriglet.cli.figures.style import new_figure
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surfaces.grid import runs_east
from kriglet.trainer.surfaces.levels import UNKNOWN, labelled
from kriglet.trainer.surfaces.surface import Surface

_PIXELS = 280  # along the longer side. Each is a prediction.


def coarsest_category(surface: Surface) -> int:
    """The index of the categorical input that has the fewest levels."""
    return min(surface.levels, key=lambda axis: len(surface.levels[axis]))


def usual_point(surface: Surface) -> FloatArray:
    """(d,) inputs to hold fixed in a figure: each number at its median, the category of fewest
    levels at its commonest level, and any other category unknown."""
    point = np.median(surface.points, axis=0)
    point[list(surface.levels)] = UNKNOWN
    if surface.levels:
        axis = coarsest_category(surface)
        point[axis] = np.bincount(surface.points[:, axis].astype(int), surface.counts).argmax()
    return point


def held_note(surface: Surface, varied: Sequence[int]) -> str:
    """For a caption: where `usual_point` holds the other inputs, if there are any."""
    (values,) = zip(*labelled(usual_point(surface)[None], surface.levels), strict=True)
    held = [
        f"{name} at {value:.4g}" if axis in surface.numeric else f"{name} {value or 'unknown'}"
        for axis, (name, value) in enumerate(zip(surface.inputs, values, strict=True))
        if axis not in varied
    ]
    return f" With {', '.join(held)}." if held else ""


@dataclass(frozen=True)
class Plane:
    """A grid of pixels over east and north, or else over the first two numeric inputs."""

    surface: Surface

    @property
    def axes(self) -> list[int]:
        """The inputs that run across and up."""
        if position := self.surface.position:
            return [position[1], position[0]]
        first, second = self.surface.numeric[:2]
        return [second, first] if runs_east(self.surface.inputs, second) else [first, second]

    @property
    def note(self) -> str:
        """For a caption: the values of any other inputs."""
        return held_note(self.surface, self.axes)

    @cached_property
    def box(self) -> FloatArray:
        """(2, 2) the low and the high corner."""
        points = self.project(self.surface.points)
        low, high = points.min(axis=0), points.max(axis=0)
        margin = np.where(high > low, 0.03 * (high - low), 1e-3 * np.abs(low) + 1e-3)
        return np.array([low - margin, high + margin])

    @cached_property
    def shape(self) -> float:
        """Height over width: true for a map or for inputs of one kind, else three quarters."""
        sides = np.diff(self.box, axis=0)[0]
        if self.surface.position:
            sides = sides * self.surface.metric[self.axes]
        to_scale = self.surface.position or 0.25 < sides[1] / sides[0] < 4
        return float(sides[1] / sides[0]) if to_scale else 0.75

    @cached_property
    def pixels(self) -> FloatArray:
        """(rows, columns, 2) the pixels' centres."""
        counts = np.ceil(_PIXELS * np.array([1, self.shape]) / max(1, self.shape)).astype(int)
        ticks = [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for low, high, count in zip(*self.box, counts, strict=True)
        ]
        return np.stack(np.meshgrid(*ticks), axis=2)

    @cached_property
    def shown(self) -> BoolArray:
        """A mask of pixels within 1.5 spacings of the data, so a country keeps its coastline."""
        unit = np.diff(self.box, axis=0)[0] / [1, self.shape] * max(1, self.shape)
        tree = KDTree(np.unique(self.project(self.surface.points), axis=0) / unit)
        # The sparsest data's spacing: the 99th percentile of the distance to a third neighbour.
        gap = np.quantile(tree.query(tree.data, [min(4, tree.n)])[0], 0.99) if tree.n > 20 else 1
        return np.asarray(tree.query(self.pixels / unit)[0] < max(1.5 * gap, 0.012))

    @property
    def queries(self) -> FloatArray:
        """(m, d) the shown pixels as the model's inputs."""
        queries = np.tile(usual_point(self.surface), (int(self.shown.sum()), 1))
        queries[:, self.axes] = self.pixels[self.shown]
        if self.surface.position:
            north, east = self.surface.position
            queries[:, north] = np.clip(queries[:, north], -90, 90)
            queries[:, east] = (queries[:, east] + 180) % 360 - 180
        return queries

    def project(self, points: FloatArray) -> FloatArray:
        """(n, 2) points on the plane. A longitude is put within 180° of the training median."""
        flat = points[:, self.axes].astype(float)
        if self.surface.position:
            middle = np.median(self.surface.points[:, self.axes[0]])
            flat[:, 0] -= 360 * np.round((flat[:, 0] - middle) / 360)
        return flat

    def figure(self) -> tuple[Figure, Axes]:
        """An empty map."""
        figure, axes = new_figure(height=float(np.clip(4.8 * self.shape + 0.6, 2.8, 6.6)))
        across, up = (self.surface.inputs[axis] for axis in self.axes)
        axes.set(xlim=self.box[:, 0], ylim=self.box[:, 1], xlabel=across, ylabel=up)
        axes.set_box_aspect(self.shape)
        axes.locator_params(nbins=4)
        return figure, axes

    def colour_map(self, values: FloatArray, label: str, **style: Any) -> tuple[Figure, Axes]:
        """A new map of `values`, one for each of `queries`, with a colour bar."""
        figure, axes = self.figure()
        figure.colorbar(self.paint(axes, values, **style), label=label, shrink=0.85)
        return figure, axes

    def paint(self, axes: Axes, values: FloatArray | IntArray, **style: Any) -> Any:
        """Colour the shown pixels, one value for each of `queries`."""
        image = np.full(self.shown.shape, np.nan)
        image[self.shown] = values
        left, right, bottom, top = self.box.T.ravel()
        extent = (left, right, bottom, top)
        return axes.imshow(image, origin="lower", extent=extent, aspect="auto", **style)
