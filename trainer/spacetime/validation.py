"""Hides whole sensors and gaps in a record, to compare methods of estimating the hidden readings.

`--method auto` uses that to choose between the separable GP and Varga's GPs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.missing import count_seen
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.partition import around
from kriglet.trainer.spacetime.profile import fit_mean_and_scale
from kriglet.trainer.spacetime.recording import QueryPoints, Recording
from kriglet.trainer.spacetime.varga import VargaGPs

_SENSORS, _STEPS = 40, 120  # the part that is tried, which bounds the cost of Varga's GPs
_GAP_SHARE = 0.1  # of all steps, that are hidden


@dataclass(frozen=True, eq=False)
class HoldOut:
    """What is left to fit, and the hidden readings: as queries, their values and their cells."""

    recording: Recording
    queries: QueryPoints
    truth: FloatArray
    cells: tuple[IntArray, IntArray]

    @classmethod
    def hiding(cls, recording: Recording, sensors: BoolArray, cells: BoolArray) -> Self:
        """Without `sensors` (n,) and `cells` (steps, n). Those cells' readings are the queries."""
        values = np.where(cells, np.nan, recording.values)
        kept = ~sensors & ~np.isnan(values).all(axis=0)
        rows, columns = np.nonzero(cells & ~np.isnan(recording.values) & (kept | sensors))
        known = np.where(kept, np.cumsum(kept) - 1, -1)[columns]
        return cls(
            replace(recording, values=values[:, kept], points=recording.points[kept]),
            QueryPoints(recording.steps[rows].astype(float), known, recording.points[columns]),
            recording.values[rows, columns],
            (rows, columns),
        )


def default_gap(clock: Clock, steps: int) -> int:
    """A quarter of a day, or three steps, but no more than a sixth of the record."""
    return max(min(max(clock.period // 4, 3), steps // 6), 1)


def random_gaps(shape: tuple[int, ...], length: int, rng: np.random.Generator) -> BoolArray:
    """(steps, n) runs of `length` steps, about a tenth of all, apart and at random times."""
    steps, sensors = shape
    stride = min(round(length / _GAP_SHARE), steps)
    starts = rng.integers(0, stride - length, (-(-steps // stride), sensors))
    offsets = (np.arange(steps) % stride)[:, None] - starts[np.arange(steps) // stride]
    return np.asarray((offsets >= 0) & (offsets < length))


def compare(
    recording: Recording, types: IntArray, common: str | float, seed: int
) -> dict[str, dict[str, float]]:
    """Each method's RMSE at hidden sensors and in gaps, on the fullest steps of central sensors.

    Empty if the network is too small to hide any of it.
    """
    rng, placed = np.random.default_rng(seed), np.flatnonzero(recording.placed)
    if len(placed) < 5:
        return {}
    points = recording.points[placed]
    centre = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin(keepdims=True)
    chosen = placed[around(points, centre, _SENSORS)]
    part = replace(recording, values=recording.values[:, chosen], points=recording.points[chosen])
    length = min(_STEPS, len(part.values))
    readings = np.cumsum(np.r_[0, count_seen(part.values.T)])
    start = int((readings[length:] - readings[:-length]).argmax())
    window, hidden = slice(start, start + length), rng.permutation(len(chosen)) % 5 == 0
    cells = np.zeros(part.values.shape, bool)
    cells[window] = random_gaps(cells[window].shape, default_gap(part.clock, length), rng) | hidden
    trial = HoldOut.hiding(part, hidden, cells)
    left, new = trial.recording, trial.queries.sensors < 0
    short = replace(left, first=left.first + start, values=left.values[window])
    usable = count_seen(short.values) > 0
    queries, truth = trial.queries, trial.truth
    scored = new | usable[queries.sensors]
    if usable.sum() < 3 or not (new.any() and (scored & ~new).any()):
        return {}
    short = replace(short, values=short.values[:, usable], points=short.points[usable])
    renumbered = np.where(new, -1, (np.cumsum(usable) - 1)[queries.sensors])
    for_paper = QueryPoints(queries.times[scored], renumbered[scored], queries.points[scored])
    estimator = Estimator.fit(left, fit_mean_and_scale(left, types))
    means = {
        "separable": estimator.predict(queries, False)[0][scored],
        "paper": VargaGPs.fit(short, common).predict(for_paper, False)[0],
    }
    tasks = {"sensors": new[scored], "gaps": ~new[scored]}
    return {
        method: {task: rmse(truth[scored][rows], mean[rows]) for task, rows in tasks.items()}
        for method, mean in means.items()
    }
