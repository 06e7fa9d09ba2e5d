"""Turn a table of tracks into steps: a start, a velocity and a duration, in a flat plane.

A potential is fitted to these. An attractor is a point, fixed or moving, that may pull the mover.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.trajectories.columns import TrackColumns
from kriglet.trainer.trajectories.jumps import remark_on_jumps, step_weights
from kriglet.trainer.trajectories.points import Points, without_repeats
from kriglet.trainer.units.ellipsoid import degree_lengths
from kriglet.trainer.units.geo import unwrap_longitudes

FEWEST_STEPS = 10  # twice the coefficients of a quadratic
MOST_STEPS, MOST_ATTRACTORS = 2_000_000, 11  # A node's 24 inputs are the mover and 11 others.
_LONGEST_STEP = 10  # median durations; Euler's approximation holds only for short steps
_MOST_CLASHES = 0.05  # of the rows may put a track in two places at once; more means a wrong id
_WIDEST_LATITUDES = 30  # degrees; a flat map has one length for a degree of longitude

Attractor = tuple[str, str] | tuple[float, float]


@dataclass(frozen=True)
class LocalPlane:
    """How a table's columns become points of a plane.

    inputs: the position's two columns, then those of each moving attractor.
    origin: a position, as the columns give it.
    is_degrees: positions are latitude and longitude. The plane is then metres east and north, with
        the lengths of a degree at the origin, so that its axes point east and north everywhere.
    """

    inputs: tuple[str, ...]
    origin: tuple[float, float]
    is_degrees: bool

    @property
    def lengths(self) -> FloatArray:
        """(2,) the plane's units in one of each column's."""
        return degree_lengths(self.origin[0])[::-1] if self.is_degrees else np.ones(2)

    def points(self, values: FloatArray) -> FloatArray:
        """(n, 2 k) columns as (n, k, 2) points."""
        offsets = values.reshape(len(values), values.shape[1] // 2, 2) - self.origin
        if not self.is_degrees:
            return offsets
        offsets[..., 1] -= 360 * np.round(offsets[..., 1] / 360)
        return (offsets * self.lengths)[..., ::-1]

    def values(self, points: FloatArray) -> FloatArray:
        """(..., 2) points as a position's columns. Longitudes run on past 180°."""
        return self.origin + (points[..., ::-1] if self.is_degrees else points) / self.lengths

    def wrapped_values(self, points: FloatArray) -> FloatArray:
        """The same, with longitudes within ±180°."""
        values = self.values(points)
        if self.is_degrees:
            values[..., 1] = (values[..., 1] + 180) % 360 - 180
        return values


class Steps(NamedTuple):
    places: FloatArray  # (n, k, 2) the mover and then each attractor, at a step's start
    velocity: FloatArray  # (n, 2)
    waits: FloatArray  # (n,) the steps' durations
    tracks: IntArray  # (n,) numbers that change where a track is broken

    def take(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in self))

    def weighted(self, weights: FloatArray) -> Self:
        """The steps as a fit takes them. A velocity's variance is σ² / Δt, so a weight multiplies
        Δt. An outlier's start is clipped to the box round the others, which it would stretch."""
        ordinary = self.places[weights == 1]
        places = np.clip(self.places, ordinary.min(axis=0), ordinary.max(axis=0))
        return self._replace(places=places, waits=self.waits * weights)


def attractors_in(table: Table, towards: Sequence[Any]) -> list[Attractor]:
    """Each is two columns or two numbers, as a pair or as "A,B". Moving ones come first."""
    attractors: list[Attractor] = []
    for given in [towards] if isinstance(towards, str) else towards:
        pair = [part.strip() for part in given.split(",")] if isinstance(given, str) else given
        if np.ndim(pair) != 1 or len(pair) != 2:
            raise InputError(
                f"--towards {quoted(given)}: give two columns, or two numbers, as X,Y."
            )
        try:
            place = float(pair[0]), float(pair[1])
        except ValueError:
            place = np.nan, np.nan
        is_place = np.isfinite(place).all() and not all(str(part) in table for part in pair)
        attractors.append(place if is_place else (table.resolve(pair[0]), table.resolve(pair[1])))
    if len(set(attractors)) < len(attractors) or len(attractors) > MOST_ATTRACTORS:
        raise InputError(f"--towards takes at most {MOST_ATTRACTORS} places, each once.")
    return sorted(attractors, key=lambda attractor: not isinstance(attractor[0], str))


def with_fixed(values: FloatArray, attractors: Sequence[Attractor]) -> FloatArray:
    """(n, inputs) values, with further columns for the coordinates of the fixed attractors."""
    fixed = [number for pair in attractors for number in pair if not isinstance(number, str)]
    return np.hstack([values, np.tile(fixed, (len(values), 1))])


def read_steps(
    table: Table,
    attractors: Sequence[Attractor],
    max_gap: float | None,
    columns: TrackColumns,
    keep_outliers: bool,
) -> tuple[LocalPlane, Steps, FloatArray]:
    """The plane, the steps between each track's rows, and (n,) weights, below 1 for an outlier."""
    is_degrees, order = columns.degrees, slice(None, None, -1 if columns.degrees else 1)
    names = list(columns.position)[order]
    position = columns.positions(table, keep_outliers)[:, order]
    moving = [name for pair in attractors for name in pair if isinstance(name, str)]
    if len({*names, *moving}) < len(names) + len(moving):
        raise InputError("a column is named twice among the position and --towards. Name it once.")
    if is_degrees and table.options.crs:
        names = ["latitude", "longitude"]
        if attractors:
            raise InputError("--towards is not converted by --crs. Pass --inputs X,Y in its place.")
    seconds = table.times(columns.time, columns.track).seconds
    values = np.column_stack([position, *map(table.numbers, moving)])
    others = {"attractor": values[:, 2:]}
    points = Points.complete(table, columns.track, True, seconds, position, others, keep_outliers)
    points = without_repeats(table, points, _MOST_CLASHES)
    rows, waits, linked = points.rows, np.diff(points.time), np.diff(points.tracks) == 0
    if linked.any():
        longest = _LONGEST_STEP * np.median(waits[linked]) if max_gap is None else max_gap
        if long := int((linked & (waits > longest)).sum()):
            table.remark(f"left out {counted(long, 'step')} longer than {longest:g} (--max-gap).")
        linked &= waits <= longest
    if not FEWEST_STEPS <= linked.sum() <= MOST_STEPS:
        raise InputError(
            f"{table.name} has {counted(int(linked.sum()), 'step')}, and a potential takes from "
            f"{FEWEST_STEPS} to {MOST_STEPS:,}. Check --id and --time, or choose rows with --where."
        )

    starts, ends, waits = rows[:-1][linked], rows[1:][linked], waits[linked]
    # Jumps are judged about the median place, as they must not set the plane's own origin.
    median = np.quantile(position[rows], 0.5, axis=0, method="lower")
    flat = LocalPlane((), tuple(median), is_degrees).points(position)[:, 0]
    if (flat[starts] == flat[ends]).all():
        raise InputError(f"{table.name}: nothing moves. Check the position's columns.")
    weights = np.ones(len(waits)) if keep_outliers else _weights(flat[starts], flat[ends], waits)
    remark_on_jumps(table, ends[weights < 1], "They count for little. ")
    ordinary = np.append(starts[weights == 1], ends[weights == 1])
    plane = _plane(table, (*names, *moving), position[ordinary], is_degrees)
    places = plane.points(with_fixed(values, attractors))
    velocity = (places[ends, 0] - places[starts, 0]) / waits[:, None]
    return plane, Steps(places[starts], velocity, waits, np.cumsum(~linked)[linked]), weights


def _weights(starts: FloatArray, ends: FloatArray, waits: FloatArray) -> FloatArray:
    """(n,) Student-t weights. The steps within a run of bad fixes look ordinary, so where a run is
    far from all else, they take the weight of the jump beside it."""
    weights = step_weights((ends - starts) / waits[:, None] * np.sqrt(waits)[:, None])
    squares = (starts**2).sum(axis=1)
    far = student.outliers(squares, squares[squares > 0], dimension=2)[1]
    runs = np.cumsum(np.diff(far, prepend=False))
    least = np.ones(runs[-1] + 1)
    np.minimum.at(least, runs, np.minimum(weights, np.append(1, weights[:-1])))
    return np.where(far, least[runs], weights)


def _plane(
    table: Table, inputs: tuple[str, ...], position: FloatArray, is_degrees: bool
) -> LocalPlane:
    """The plane whose origin is the middle of the box round these positions."""
    first, second = position.T
    if is_degrees and np.ptp(first) > _WIDEST_LATITUDES:
        raise InputError(
            f"{table.name} spans over {_WIDEST_LATITUDES}° of latitude, too much for one flat map. "
            "Choose an area with --where, or project it and pass --inputs X,Y."
        )
    second = unwrap_longitudes(second) if is_degrees else second
    middle = (float(first.min() + first.max()) / 2, float(second.min() + second.max()) / 2)
    return LocalPlane(inputs, middle, is_degrees)
