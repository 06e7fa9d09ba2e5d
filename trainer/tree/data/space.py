"""`Space`: maps a user's inputs to the coordinates in which the kernel measures distance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import require
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.surfaces.levels import UNKNOWN, labelled
from kriglet.trainer.units import geo


@dataclass(frozen=True)
class Space:
    """Inputs pass unchanged, with these exceptions.

    position: the columns of a latitude and a longitude, if any. They become three geocentric
        coordinates in metres that share one length: x and y in their places, and z further on.
    periods: input -> its period. It becomes a point on a circle of that circumference.
    levels: input -> its labels. The categories' numbers go last.
    anisotropy: a matrix that multiplies the coordinates of `plane`, so that the target varies
        alike in every direction.
    logs: input -> c, for a skewed input that becomes log(x + c).
    map_axes: the inputs that are named as map coordinates, such as x and y. They get no trend.
    """

    inputs: int
    position: tuple[int, int] | None = None
    periods: dict[int, float] = field(default_factory=dict)
    levels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    anisotropy: FloatArray | None = None
    logs: dict[int, float] = field(default_factory=dict)
    map_axes: tuple[int, ...] = ()

    @property
    def is_map(self) -> bool:
        return bool(self.position or self.map_axes)

    def plain_axes(self, points: FloatArray) -> list[int]:
        """The inputs that may have a trend: varying numbers, neither periodic nor a map's."""
        others = {*(self.position or ()), *self.map_axes, *self.periods, *self.levels}
        return [i for i in range(self.inputs) if i not in others and np.ptp(points[:, i]) > 0]

    @cached_property
    def owners(self) -> list[int]:
        """The input behind each coordinate. If all are categories, −1 stands for a constant one."""
        numeric = [axis for axis in range(self.inputs) if axis not in self.levels]
        further = [*(self.position or ())[:1], *sorted(self.periods)]
        return [*(numeric or [-1]), *further, *sorted(self.levels)]

    @property
    def numeric(self) -> int:
        """How many coordinates are no category."""
        return len(self.owners) - len(self.levels)

    @cached_property
    def groups(self) -> list[list[int]]:
        """The numeric coordinates that share a length; a position's come first."""
        groups = {axis: self._coordinates_of(axis) for axis in self.owners[: self.numeric]}
        if self.position is None:
            return list(groups.values())
        (x, z), (y,) = (groups.pop(axis) for axis in self.position)
        return [[x, y, z], *groups.values()]

    @property
    def plane(self) -> list[int]:
        """The coordinates that may be anisotropic: a position's, or the first two plain inputs
        if there are at most three."""
        plain = [group[0] for group in self.groups if len(group) == 1]
        return self.groups[0] if self.position else plain[:2] * (2 <= len(plain) <= 3)

    def coordinates(self, points: FloatArray, training: bool = False) -> FloatArray:
        """(n, d) inputs as coordinates. In `training`, each blank is a level of its own."""
        points = with_logarithms(points, self.logs)
        if self.owners == list(range(self.inputs)) and self.anisotropy is None and not self.levels:
            return points
        coordinates = points[:, self.owners] * (np.array(self.owners) >= 0)
        if self.position is not None:
            degrees = points[:, self.position].T
            geo.check_degrees(*degrees)
            coordinates[:, self.groups[0]] = geo.geocentric(*degrees)
        for axis, period in self.periods.items():
            angle, radius = 2 * np.pi * (points[:, axis] % period) / period, period / (2 * np.pi)
            circle = radius * np.c_[np.cos(angle), np.sin(angle)]
            coordinates[:, self._coordinates_of(axis)] = circle
        if self.anisotropy is not None:  # not by BLAS, whose last bit depends on the number of rows
            products = coordinates[:, None, self.plane] * self.anisotropy
            coordinates[:, self.plane] = products.sum(axis=2)
        for column in coordinates.T[self.numeric :] if training else ():
            blank = column == UNKNOWN
            column[blank] = -1 - np.arange(blank.sum())
        return coordinates

    def on_earth(self, points: FloatArray) -> FloatArray:
        """The points with valid degrees: the margin of a box about the data may pass a pole."""
        if self.position is None:
            return points
        (north, east), points = self.position, points.copy()
        points[:, north] = np.clip(points[:, north], -90, 90)
        points[:, east] = np.fmod(points[:, east], 360)
        return points

    def wrapped(self, points: FloatArray, longitudes: bool = True) -> FloatArray:
        """The same points, with periodic inputs from 0 up and longitudes in [−180, 180]."""
        points = points.copy()
        for axis, period in self.periods.items():
            points[:, axis] %= period
        if self.position is not None and longitudes:
            points[:, self.position[1]] -= 360 * np.round(points[:, self.position[1]] / 360)
        return points

    def labelled(self, points: FloatArray) -> FloatArray:
        """A copy of the points as `predict` takes them, with labels for the levels' numbers."""
        return np.column_stack(labelled(points, self.levels))

    def expand(self, lengths: tuple[float, ...]) -> FloatArray:
        """A kernel length for each coordinate, from one for each input or one for all."""
        if len(lengths) not in (1, self.inputs):
            raise InputError(
                f"there are {len(lengths)} lengths for {self.inputs} inputs. "
                "Give one for each input, or one for all."
            )
        each = np.broadcast_to(np.array(lengths, float), self.inputs)
        if self.position is not None and each[self.position[0]] != each[self.position[1]]:
            raise InputError("latitude and longitude share one length. Give both the same.")
        return np.append(each, 1)[self.owners]

    def collapse(self, lengths: tuple[float, ...]) -> tuple[float, ...]:
        """The inverse of `expand`."""
        return tuple(lengths[self.owners.index(axis)] for axis in range(self.inputs))

    def flatten(self, points: FloatArray) -> FloatPair:
        """The points with longitudes and periodic inputs unwrapped, and each input's period."""
        points, periods = points.copy(), np.zeros(self.inputs)
        if self.position is not None:
            east = self.position[1]
            points[:, east], periods[east] = geo.unwrap_longitudes(points[:, east]), 360
        for axis, period in self.periods.items():
            ring = np.unique(points[:, axis] % period)
            gaps = np.diff(ring, prepend=ring[-1] - period)
            # Cut the circle at 0, unless some other gap in the data is clearly wider.
            start = ring[gaps.argmax()] if gaps.max() > 1.5 * gaps[0] else ring[0]
            points[:, axis], periods[axis] = points[:, axis] % period, period
            points[points[:, axis] < start, axis] += period
        return points, periods

    def metric(self, points: FloatArray, lengths: tuple[float, ...]) -> FloatArray:
        """(d,) the kernel's distance for one unit of each input, amid those unwrapped points."""
        metric, plane = 1 / np.array(lengths), self.plane
        metric[list(self.levels)] = 1
        steps = np.eye(len(plane))
        if self.position is not None:
            north, east = np.median(points[:, self.position], axis=0)
            north = float(np.clip(north, -89.9, 89.9))
            steps = ground_axes(north, east)[:2].T * geo.metres_per_degree(north)
        if plane:
            turned = steps if self.anisotropy is None else self.anisotropy @ steps
            axes = list(self.position or (self.owners[i] for i in plane))
            metric[axes] = np.linalg.norm(turned / self.expand(lengths)[plane, None], axis=0)
        for axis, offset in self.logs.items():  # on average over its range
            ends = np.array([points[:, axis].min(), points[:, axis].max()])
            metric[axis] *= np.ptp(np.log(ends + offset)) / np.ptp(ends)
        return metric

    def to_values(self) -> dict[str, Any]:
        """As JSON values. Keys newer than format version 1 are left out unless they are used."""
        newer = {
            "periods": list(self.periods.items()),
            "levels": [(axis, list(labels)) for axis, labels in self.levels.items()],
            "turn": None if self.anisotropy is None else self.anisotropy.tolist(),
            "logs": list(self.logs.items()),
        }
        position = None if self.position is None else list(self.position)
        return {"position": position} | {key: value for key, value in newer.items() if value}

    @classmethod
    def from_values(cls, inputs: int, values: dict[str, Any]) -> Self:
        position = values["position"] and (int(values["position"][0]), int(values["position"][1]))
        periods = {int(axis): float(period) for axis, period in values.get("periods", ())}
        levels = {int(axis): tuple(map(str, labels)) for axis, labels in values.get("levels", ())}
        anisotropy = np.array(values["turn"], float) if "turn" in values else None
        logs = {int(axis): float(offset) for axis, offset in values.get("logs", ())}
        map_axes = tuple(map(int, values.get("map_axes", ())))
        space = cls(inputs, position, periods, levels, anisotropy, logs, map_axes)
        special = [*periods, *levels, *logs, *(position or ())]
        require(len(set(special)) == len(special), set(special) <= set(range(inputs)))
        require(*(0 < size < np.inf for size in (*periods.values(), *logs.values())))
        if anisotropy is not None:
            require(anisotropy.shape == (len(space.plane),) * 2, np.isfinite(anisotropy).all())
        return space

    def _coordinates_of(self, axis: int) -> list[int]:
        return [i for i, owner in enumerate(self.owners) if owner == axis]


def with_logarithms(points: FloatArray, logs: dict[int, float]) -> FloatArray:
    """Points (n, d) with log(x + c) for those inputs."""
    points = points.copy() if logs else points
    for axis, offset in logs.items():
        points[:, axis] = np.log(np.maximum(points[:, axis] + offset, 1e-300))
    return points


def skewed_inputs(points: FloatArray, axes: list[int]) -> dict[int, float]:
    """Those of the `axes` that are never negative and have a long upper tail, each with its c.

    c is the first decile of the positive values, so log(x + c) keeps 0 near them. A long tail has a
    skewness above 1 and a mean a quarter above the median, which a map's coordinate seldom has.
    """
    offsets = {}
    for axis, column in zip(axes, points.T[axes], strict=True):
        skewness = np.mean(((column - column.mean()) / column.std()) ** 3)
        is_skewed = skewness > 1 and column.mean() > 1.25 * np.median(column)
        if column.min() >= 0 and is_skewed and len(np.unique(column)) > 2:
            offsets[axis] = float(np.quantile(column[column > 0], 0.1))
    return offsets


def ground_axes(latitude: float, longitude: float) -> FloatArray:
    """(3, 3) the geocentric unit vectors that point north, east and up there."""
    north, east = np.radians([latitude, longitude])
    outward = np.array([np.cos(east), np.sin(east), 0])
    pole = np.array([0.0, 0.0, 1.0])
    up = np.cos(north) * outward + np.sin(north) * pole
    return np.array([np.cos(north) * pole - np.sin(north) * outward, np.cross(pole, outward), up])
