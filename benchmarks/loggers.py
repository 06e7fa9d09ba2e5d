"""Real tracks scored at held-out fixes, beside straight lines and a constant-velocity smoother.

    python benchmarks/loggers.py [LEAVE [HANDS]]

Blocks of LEAVE (3) fixes in a row are dealt into five hands. Each of the first HANDS (5) is left
out in turn, and every method is fitted to the rest. The tracks are read from $KRIGLET_DATA: a
fisher (LaPoint, in the R package move), elephant seals (IMOS, in aniMotum), a car
(balzer82/Kalman), two of gpxpy's files, and a fur seal (Liu and others, in BayesianAnimalTracker).
"""

import logging
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table
from scipy.optimize import minimize

from kriglet import TrackModel, read_table
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks.base.fix_errors import FixErrors, find_sources
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.trip import Path, Trip

DEGREES = ["latitude", "longitude"]


def real_tracks() -> Iterator[tuple[str, pd.DataFrame]]:
    """Each has its fixes in order, with `time` in seconds, and the logger's own error columns."""
    car = pd.read_csv(FOLDER / "loggers/car.csv.gz").drop_duplicates("time")
    seals = pd.read_csv(FOLDER / "loggers/sese.csv.gz")
    sources = {
        "fisher, GPS collar": FOLDER / "loggers/leroy.csv.gz",
        "elephant seal, Argos ellipses": FOLDER / "loggers/ellie.csv",
        **{f"seal {name}, Argos classes": rows for name, rows in seals.groupby("id")},
        "car, 10 Hz": car.assign(time=car["millis"] / 1000).drop(columns="date"),
        "car, GPX": FOLDER / "loggers/around-visnjan-with-car.gpx",
        "two hikes, GPX": FOLDER / "loggers/korita-zbevnica.gpx",
        "fur seal, GPS alone": FOLDER / "seal_trip/gps.csv",
    }
    for name, source in sources.items():
        rows = read_table(source)
        fixes = pd.DataFrame(rows.positions(), columns=DEGREES)
        fixes["time"] = rows.times(rows.find("time")).seconds
        for _, columns in find_sources(rows, None):
            fixes = fixes.assign(**{column: rows.text(column) for column in columns})
        fixes = fixes.dropna().drop_duplicates("time").sort_values("time")
        yield name, fixes.reset_index(drop=True)


def plain_methods(fixes: pd.DataFrame, left: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Straight lines; and a constant-velocity smoother with each fix's stated error, whose two
    sizes are fitted by the likelihood. Both give degrees at the fixes `left` out."""
    times, rows = fixes["time"].to_numpy(), read_table(fixes)
    errors = FixErrors.read(rows, find_sources(rows, None))
    trip = Trip(times[~left], fixes[DEGREES].to_numpy()[~left], Path.still(*times[[0, -1]]))
    axes = errors.axes if errors else np.tile(np.eye(2), (len(times), 1, 1))
    stated = errors.ellipses[:, :2] if errors else np.full((len(times), 2), 5.0)
    seen = (axes @ trip.fixes_at(times)[..., None])[..., 0]
    t, one = np.diff(times)[:, None, None], np.ones((len(times) - 1, 1, 1))
    step = np.kron(np.block([[one, t], [0 * t, one]]), np.eye(2))
    push = np.kron(np.block([[t**3 / 3, t**2 / 2], [t**2 / 2, t]]), np.eye(2))

    def system(theta: FloatArray) -> System:
        start, (rate, scale) = np.diag([1e10, 1e10, 1e3, 1e3]), np.exp(theta)
        return System(np.zeros(4), start, step, rate * push, axes @ np.eye(2, 4), scale * stated**2)

    guess = [np.log(trip.scales.speed**2 / trip.scales.wait), 0]
    best = minimize(lambda x: -system(x).log_likelihood(seen), guess, method="Nelder-Mead").x
    lines = np.column_stack([np.interp(times[left], trip.times, axis) for axis in trip.fixes.T])
    smoothed = system(best).smooth(seen).mean[left, :2]
    return trip.to_degrees(times[left], lines), trip.to_degrees(times[left], smoothed)


def row(name: str, fixes: pd.DataFrame, leave: int, hands: int) -> list[object]:
    dealt = np.pad(np.arange(len(fixes) - 2) // leave % 5, 1, constant_values=-1)
    misses, inside, seconds = [], [], 0.0
    for hand in range(hands):
        left, start = dealt == hand, time.process_time()
        asked = fixes[left].drop(columns=DEGREES)
        ours = pd.DataFrame(TrackModel().fit(fixes[~left]).predict(asked))
        seconds += (time.process_time() - start) / hands
        kept = pd.DataFrame(TrackModel(keep_outliers=True).fit(fixes[~left]).predict(asked))
        found = np.array([ours[DEGREES], kept[DEGREES], *plain_methods(fixes, left)])
        misses.append(displacement(found, fixes[DEGREES].to_numpy()[left]))
        inside.append(np.abs(misses[-1][0]) < 1.96 * ours[["std_east_m", "std_north_m"]].to_numpy())
    rms = np.sqrt((np.concatenate(misses, axis=1) ** 2).sum(axis=2).mean(axis=1))
    shown = [f"{value:,.0f}" if value > 100 else f"{value:.3g}" for value in rms]
    ratio, covered = f"{rms[0] / rms[2:].min():.3f}", f"{100 * np.vstack(inside).mean():.0f}"
    return [name, f"{len(fixes):,}", *shown, ratio, covered, f"{seconds:.1f}"]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    leave, hands = [*map(int, sys.argv[1:]), *(3, 5)[len(sys.argv) - 1 :]]
    header = ["Track", "Fixes", "kriglet, m", "`--keep-outliers`, m", "Straight lines, m"]
    header += ["Constant velocity, m", "Over the better of those two", "Coverage, %", "Fit, s"]
    print_table(header, (row(name, fixes, leave, hands) for name, fixes in real_tracks()))
