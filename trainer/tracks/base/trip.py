"""A trip: one traveller's GPS fixes and dead-reckoned path, on one clock and in metres.

A wait is the time between two fixes. Nodes are the times at which a Kalman smoother keeps a state.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.tracks.base.fix_errors import GROUPS, FixErrors
from kriglet.trainer.tracks.base.geodesy import degrees_moved, displacement, wrapped

_FEWEST_CELLS, _MOST_CELLS = 128, 6000  # between nodes; the second bounds the smoother's work
_GAP_ROWS, _MOST_GAPS = 10, 500  # A gap lasts so many usual rows. Only the longest are kept.
_OUTAGE_WAITS = 100  # A wait of more medians than this says nothing of the usual pace.
_LEAST_STEP = 0.01  # metres; keeps the scales of a tag that never moves above zero


@dataclass(frozen=True, eq=False)
class Path:
    """A dead-reckoned path: rising seconds (n,), and metres (n, 2) east and north of any origin."""

    times: FloatArray
    metres: FloatArray

    @classmethod
    def still(cls, first: float, last: float) -> Self:
        """A path that never moves, for a tag with no dead reckoning."""
        return cls(np.array([first, last]), np.zeros((2, 2)))

    def holds(self, times: FloatArray) -> BoolArray:
        """(m,) whether times lie within the path's span."""
        return np.asarray((times >= self.times[0]) & (times <= self.times[-1]))

    def at(self, times: FloatArray) -> FloatArray:
        """(m, 2), by straight lines between rows."""
        ends = np.searchsorted(self.times, [times.min(initial=np.inf), times.max(initial=-np.inf)])
        rows = slice(max(ends[0] - 1, 0), ends[1] + 1)
        if 0 < rows.stop - rows.start < 4 * len(times):  # np.interp copies what it is given.
            axes = [np.interp(times, self.times[rows], axis) for axis in self.metres[rows].T]
            return np.column_stack(axes)
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        start, low = self.times[after - 1], self.metres[after - 1]
        share = (times - start) / (self.times[after] - start)
        return low + share[:, None] * (self.metres[after] - low)

    @cached_property
    def gaps(self) -> FloatArray:
        """(g, 2) starts and ends of long stretches with no row and no movement: lost samples."""
        waits = np.diff(self.times)
        some = np.linspace(0, len(waits) - 1, min(len(waits), 10_000)).astype(int)
        long = np.flatnonzero(waits > _GAP_ROWS * np.quantile(waits[some], 0.75))
        typical, across = (np.hypot(*(self.metres[i + 1] - self.metres[i]).T) for i in (some, long))
        long = long[across <= 2 * np.quantile(typical, 0.9)]  # no further than about one row
        long = np.sort(long[np.argsort(waits[long])[-_MOST_GAPS:]])
        return np.column_stack([self.times[long], self.times[long + 1]])

    def lost(self, nodes: FloatArray) -> FloatArray:
        """(m − 1,) the seconds between each two nodes that lie in gaps."""
        if not len(self.gaps):
            return np.zeros(len(nodes) - 1)
        total = np.repeat(np.cumsum(np.append(0, np.diff(self.gaps))), 2)[1:-1]
        return np.diff(np.interp(nodes, self.gaps.ravel(), total))


class Scales(NamedTuple):
    """A trip's own sizes, on which priors are centred so that no default depends on units."""

    wait: float  # the median seconds between fixes
    speed: float  # root mean square from fix to fix along one axis, m/s
    reckoned_speed: float  # the same for the path
    wander: float  # the Brownian deviation that would explain the fixes, m/√s
    vague: float  # metres: a diffuse prior's deviation, well beyond anywhere that the trip goes

    @property
    def gps_std(self) -> float:
        """A first guess at a fix's error: on the wide side, a tenth of a usual step."""
        return self.speed * self.wait / 10


@dataclass(frozen=True, eq=False)
class Trip:
    """Fixes at rising `times` (k,) within the path's span, at `degrees` (k, 2).

    Models work in the frame that dead reckoning does: metres east and north, summed from fix to
    fix, with the first fix at 0. `errors` are those that the logger stated, if it did.
    """

    times: FloatArray
    degrees: FloatArray
    path: Path
    errors: FixErrors | None = None

    @cached_property
    def fixes(self) -> FloatArray:
        """(k, 2) the fixes in metres east and north of the first."""
        steps = displacement(self.degrees[:-1], self.degrees[1:])
        return np.vstack([np.zeros(2), np.cumsum(steps, axis=0)])

    @cached_property
    def error_shapes(self) -> FloatArray:
        """(k, 2) each fix's variance east and north, over that of the usual fix."""
        if self.errors is None:
            return np.ones((len(self.times), 2))
        along = self.errors.ellipses[:, :2, None] / self.errors.usual * self.errors.axes
        return np.asarray((along**2).sum(axis=1))

    def reckoned(self, times: FloatArray) -> FloatArray:
        """(m, 2) the dead-reckoned path at these times, in metres from the first fix."""
        return self.path.at(times) - self.path.at(self.times[:1])

    @cached_property
    def scales(self) -> Scales:
        waits, reckoned = np.diff(self.times), self.reckoned(self.times)
        kept = waits <= _OUTAGE_WAITS * np.median(waits)
        moved, moved_by_path = (
            ((np.diff(metres, axis=0)[kept] ** 2).mean(axis=1) + _LEAST_STEP**2).sum()
            for metres in (self.fixes, reckoned)
        )
        speed, reckoned_speed = np.sqrt([moved, moved_by_path] / (waits[kept] @ waits[kept]))
        wander = np.sqrt(moved / waits[kept].sum())
        beyond = np.ptp(self.path.times[[0, -1]]) - waits.sum()
        reach = np.abs([self.fixes, reckoned]).max() + max(speed, reckoned_speed) * beyond
        return Scales(float(np.median(waits)), speed, reckoned_speed, wander, 10 * (reach + 1))

    def to_degrees(self, times: FloatArray, metres: FloatArray) -> FloatArray:
        """(m, 2) metres as degrees, interpolated between counting from the fix before and after."""
        before = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        start, end = self.degrees[before], self.degrees[before + 1]
        first = degrees_moved(start[:, 0], metres - self.fixes[before])
        second = wrapped(end - start) + degrees_moved(end[:, 0], metres - self.fixes[before + 1])
        share = (times - self.times[before]) / (self.times[before + 1] - self.times[before])
        degrees = wrapped(start + first + np.clip(share, 0, 1)[:, None] * (second - first))
        return np.clip(degrees, (-90, -180), (90, 180))

    def nodes(self, per_wait: int = 0, extra: ArrayLike = ()) -> FloatArray:
        """The times at which a model keeps its state: the fixes, the ends of the path and of its
        gaps, `extra`, and about `per_wait` more for each median wait between fixes."""
        ends = self.path.times[[0, -1]]
        marks = np.unique(np.concatenate([self.times, ends, self.path.gaps.ravel(), extra]))
        if not per_wait:
            return marks
        span = np.ptp(ends)
        spacing = np.clip(self.scales.wait / per_wait, span / _MOST_CELLS, span / _FEWEST_CELLS)
        counts = np.append(0, np.cumsum(np.maximum(np.round(np.diff(marks) / spacing), 1)))
        return np.interp(np.arange(counts[-1] + 1), counts, marks)

    def fixes_at(self, nodes: FloatArray) -> FloatArray:
        """(m, 2) the fix at each node, or NaN."""
        return self.at_nodes(nodes, self.fixes, np.nan)

    def at_nodes(self, nodes: FloatArray, values: FloatArray, elsewhere: float) -> FloatArray:
        """(m, ...) the fixes' (k, ...) values at their nodes."""
        spread = np.full((len(nodes), *values.shape[1:]), elsewhere)
        spread[np.searchsorted(nodes, self.times)] = values
        return spread

    def take(self, rows: ArrayLike) -> Self:
        """The same path with only these fixes."""
        index = np.asarray(rows)
        errors = self.errors and self.errors.take(index)
        return replace(self, times=self.times[index], degrees=self.degrees[index], errors=errors)

    def middle(self, count: int) -> Self:
        """At most `count` fixes in a row, and the path from the first of them to the last."""
        first = max(len(self.times) - count, 0) // 2
        return self.stretch(first, first + count)

    def before(self, time: float, count: int) -> Self:
        """The last `count` fixes before a time, and the path from the first of them up to it."""
        end = int(np.searchsorted(self.times, time))
        return self.stretch(max(end - count, 0), end, time)

    def stretch(self, first: int, end: int, until: float = -np.inf) -> Self:
        """Fixes `first` to `end` − 1, with the path between them, extended to the time `until`."""
        part = self.take(np.arange(first, min(end, len(self.times))))
        ends = [part.times[0], max(part.times[-1], until)]
        rows = np.union1d(self.path.times[slice(*np.searchsorted(self.path.times, ends))], ends)
        return replace(part, path=Path(rows, self.path.at(rows)))

    def to_record(self) -> Record:
        fixes = {"times": self.times, "degrees": self.degrees}
        record = Record({}, {**fixes, "path_times": self.path.times, "path": self.path.metres})
        if self.errors:
            record.arrays |= {"ellipses": self.errors.ellipses, "groups": self.errors.groups}
            record.values["usual_error"] = self.errors.usual
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        names = ("times", "degrees", "path_times", "path")
        times, degrees, path_times, metres = (np.asarray(record.arrays[n], float) for n in names)
        for clock, values in ((times, degrees), (path_times, metres)):
            if values.shape != (len(clock), 2) or len(clock) < 2 or not (np.diff(clock) > 0).all():
                raise ValueError("times and positions do not match")
            if not (np.isfinite(values).all() and np.isfinite(clock).all()):
                raise ValueError("a time or position is not finite")
        if times[0] < path_times[0] or times[-1] > path_times[-1]:
            raise ValueError("a fix lies outside the path")
        errors = None
        if "usual_error" in record.values:
            ellipses = np.asarray(record.arrays["ellipses"], float).reshape(len(times), 3)
            groups = np.arange(len(GROUPS))[record.arrays["groups"].reshape(len(times))]
            errors = FixErrors(ellipses, groups, float(record.values["usual_error"]))
        return cls(times, degrees, Path(path_times, metres), errors)
