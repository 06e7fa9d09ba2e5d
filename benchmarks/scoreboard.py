"""Forecasts of every real network and series, beside three peers.

    python benchmarks/scoreboard.py [NAME …] [--alone]

A default changes only if the whole board gains. `--alone` leaves out the slow peers. All methods
are fitted to the same steps, see the same earlier readings, and are scored on the same readings.
"""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table
from network import MELBOURNE, MONTEVIDEO, melbourne

from kriglet import CountModel, SpaceTimeModel
from kriglet.trainer.core.arrays import BoolArray, FloatArray

LAGS, NEIGHBOURS = 6, 5
MOST_ROWS = 200_000  # for LightGBM


@dataclass(frozen=True)
class Task:
    """table: a column for each sensor, at evenly spaced times. The first `split` rows train."""

    table: pd.DataFrame
    split: int
    scored: BoolArray
    horizons: tuple[int, ...]
    period: int
    families: tuple[type, ...]
    places: dict[str, object]
    inputs: pd.DataFrame | None = None
    holidays: tuple[str, ...] = ()

    @property
    def values(self) -> FloatArray:
        return self.table.to_numpy(float)

    def rmse(self, means: FloatArray) -> float:
        return float(np.sqrt(np.nanmean((means - self.values)[self.scored] ** 2)))


def weekdays(table: pd.DataFrame, start: str) -> BoolArray:
    """From 01:00, on weekdays from `start` on."""
    times = pd.DatetimeIndex(table.index)
    return (times >= start) & (times.day_of_week < 5) & (times.hour > 0)


def auckland(first: str, split: str, start: str, last: str, horizons: tuple[int, ...]) -> Task:
    """Pedestrians an hour (Heart of the City, CC BY 4.0). A date's rows run from 06:00 to 05:59."""
    table = pd.read_csv(FOLDER / "auckland" / "hourly_counts.csv.gz").drop(columns="year")
    hours = table.pop("hour").str.split(":").str[0].astype(int)
    table.index = pd.to_datetime(table.pop("date")) + pd.to_timedelta(hours + 24 * (hours < 6), "h")
    table = table[~table.index.duplicated()].sort_index()[first:last].asfreq("h")
    table = table.loc[:, table[:split].notna().any()]
    places = pd.read_csv(FOLDER / "auckland" / "locations.csv").rename(
        columns={"Address": "sensor"}
    )
    rows, both = int((table.index < split).sum()), (CountModel, SpaceTimeModel)
    return Task(table, rows, weekdays(table, start), horizons, 24, both, {"sensors": places})


def los_angeles() -> Task:
    """Speeds in mph every 5 minutes (LA Metro)."""
    table = pd.read_csv(FOLDER / "los_angeles" / "speeds.csv.gz", index_col=0, parse_dates=True)
    places = {"sensors": FOLDER / "los_angeles" / "sensors.csv"}
    scored = np.arange(len(table)) >= 1612
    return Task(table, 1612, scored, (1, 3, 12), 288, (SpaceTimeModel,), places)


def melbourne_task() -> Task:
    table, training = melbourne()
    table, both = table.set_index("time"), (CountModel, SpaceTimeModel)
    scored = weekdays(table, "2006-10-23")
    return Task(table, len(training), scored, (1,), 24, both, {"sensors": MELBOURNE})


def montevideo() -> Task:
    table = pd.read_csv(FOLDER / "montevideo" / "boardings_hourly.csv.gz", index_col=0)
    places = dict(zip(("sensors", "links"), MONTEVIDEO, strict=True))
    return Task(table, 22 * 24, np.arange(len(table)) >= 22 * 24, (1,), 24, (CountModel,), places)


def series(
    name: str, split: str | None = None, inputs: tuple[str, ...] = (), use: bool = False
) -> Task:
    """One step, three hours and a day ahead. The first 70 % of the days train, unless `split` says.

    inputs: columns that are no sensors. use: whether kriglet and LightGBM are given them.
    """
    table = pd.read_csv(FOLDER / "series" / f"{name}.csv", index_col=0, parse_dates=True)
    step, days = table.index.diff().min(), table.index.normalize().unique()
    table, period = table.asfreq(step), pd.Timedelta("1D") // step
    rows = int((table.index < (split or days[len(days) * 7 // 10])).sum())
    family = CountModel if name in ("bikeshare", "parking") else SpaceTimeModel
    given = np.arange(len(table)) >= rows, (1, period // 8, period), period, (family,), {}
    known = table[list(inputs)] if use else None
    return Task(table.drop(columns=list(inputs)), rows, *given, known, HOLIDAYS.get(name, ()))


HOLIDAYS = {
    "bikeshare": ("2012-04-16", "2012-05-28", "2012-07-04", "2012-09-03", "2012-10-08"),
    "power": ("2013-11-05", "2013-12-25", "2013-12-26", "2014-01-01", "2014-01-27", "2014-03-10"),
}
BIKES = "bikeshare", "2012-08-15", ("temp", "hum", "windspeed", "rain")
POWER = "power", "2014-01-27", ("Temperature",)
TASKS: dict[str, Callable[[], Task]] = {
    "Los Angeles": los_angeles,
    "Auckland 2024": lambda: auckland(
        "2024-05-06", "2024-06-29", "2024-07-01", "2024-07-26", (1, 3, 6)
    ),
    "Auckland 2023": lambda: auckland(
        "2023-08-07", "2023-09-30", "2023-10-02", "2023-10-27", (1, 3, 6)
    ),
    "Auckland 2019": lambda: auckland(
        "2019-07-29", "2019-09-21", "2019-09-23", "2019-10-18", (1, 3, 6)
    ),
    "Auckland lockdown": lambda: auckland(
        "2021-06-21", "2021-08-14", "2021-08-18", "2021-08-31", (1,)
    ),
    "Auckland wakes": lambda: auckland(
        "2022-02-01", "2022-03-01", "2022-07-18", "2022-08-12", (1,)
    ),
    "Melbourne": melbourne_task,
    "Montevideo": montevideo,
    "bikeshare": partial(series, *BIKES),
    "bikeshare, weather": partial(series, *BIKES, use=True),
    "power": partial(series, *POWER),
    "power, weather": partial(series, *POWER, use=True),
    **{n: partial(series, n) for n in ("co2", "roomtemp", "parking", "solar", "house", "rain")},
}


def profile(task: Task) -> FloatArray:
    """The training mean of each time of day, on weekdays and at weekends.

    A training row's leaves out its own reading, or a peer would learn to trust it too far.
    """
    rows = np.arange(len(task.table))
    dated = isinstance(task.table.index, pd.DatetimeIndex)
    days = task.table.index.day_of_week if dated else (rows // task.period + 3) % 7  # a Thursday
    resting = np.asarray(days) >= 5
    if task.holidays:
        resting |= task.table.index.normalize().isin(pd.to_datetime(task.holidays))
    keys = rows % task.period + task.period * resting
    training = task.table[: task.split]
    groups = training.groupby(keys[: task.split])
    totals, counts = (
        part.reindex(keys).to_numpy(float, copy=True) for part in (groups.sum(), groups.count())
    )
    totals[: task.split] -= training.fillna(0).to_numpy()
    counts[: task.split] -= training.notna().to_numpy()
    return np.where(counts > 0, totals / np.maximum(counts, 1), training.mean())


def lagged(values: FloatArray, ahead: int, lags: int) -> FloatArray:
    """(rows, sensors, lags) what is known `ahead` steps before each row."""
    known = pd.DataFrame(values).ffill()
    return np.stack([known.shift(ahead + lag).to_numpy() for lag in range(lags)], axis=2)


def autoregression(task: Task, ahead: int) -> FloatArray:
    """For each sensor, least squares on its residuals' lags, the network's and the profile."""
    usual = profile(task)
    past = np.nan_to_num(lagged(task.values - usual, ahead, LAGS))
    before = np.nan_to_num(lagged(usual, ahead, 1))[..., 0]
    common, means = past[..., 0].mean(axis=1), np.empty(usual.shape)
    for j, target in enumerate((task.values - usual).T):
        design = np.column_stack(
            [past[:, j], common, usual[:, j], before[:, j], np.ones(len(common))]
        )
        rows = np.flatnonzero(~np.isnan(target[: task.split]))
        means[:, j] = usual[:, j] + design @ np.linalg.lstsq(design[rows], target[rows])[0]
    return means


def boosted(task: Task, ahead: int) -> FloatArray:
    """One model for all sensors: on lags, the most correlated sensors, profile and clock."""
    values, usual = task.values, profile(task)
    past, strays = lagged(values, ahead, LAGS), lagged(values - usual, ahead, 2)
    alike = np.nan_to_num(pd.DataFrame((values - usual)[: task.split]).corr().to_numpy(), nan=-1)
    nearest = np.argsort(-alike, axis=1)[:, 1 : NEIGHBOURS + 1]
    slots = np.indices(values.shape)[0]
    others = [past[:, nearest, 0], strays[:, nearest, 0]]
    # Trees fit a correction better than the reading itself, so they start from the autoregression.
    start = autoregression(task, ahead)
    features = np.dstack([past, strays, *others, usual, start, slots % task.period])
    if task.inputs is not None:  # at the target and at the origin, plain and smoothed
        known = pd.concat([task.inputs, task.inputs.ewm(span=9).mean()], axis=1)
        features = np.dstack([features, np.hstack([known, known.shift(ahead)])[:, None]])
    rows = np.flatnonzero(~np.isnan(values[: task.split]))
    rows = np.random.default_rng(0).permutation(rows)[:MOST_ROWS]
    features, targets = features.reshape(values.size, -1), (values - start).ravel()
    settings = {"learning_rate": 0.05, "min_data_in_leaf": 50, "num_threads": 1, "verbose": -1}
    model = lightgbm.train(settings, lightgbm.Dataset(features[rows], targets[rows]), 200)
    later = model.predict(features[task.split * values.shape[1] :], num_threads=1)
    start[task.split :] += np.reshape(later, (-1, values.shape[1]))
    return start


def board_rows(name: str, task: Task, alone: bool) -> list[list[str]]:
    def row(method: str, forecast: Callable[[int], FloatArray], start: float) -> list[str]:
        errors = " / ".join(f"{task.rmse(forecast(ahead)):.4g}" for ahead in task.horizons)
        return [name, method, errors, " / ".join(covers), f"{time.process_time() - start:.1f}"]

    table, rows = task.table.rename_axis(task.table.index.name or "time").copy().reset_index(), []
    inputs = [] if task.inputs is None else list(task.inputs)
    table = table.assign(**{name: task.inputs[name].to_numpy() for name in inputs})
    models = {f"kriglet {f.kind}": f(inputs=inputs, holidays=task.holidays) for f in task.families}
    if CountModel in task.families and not (inputs or alone):
        models["counts --forecaster paper"] = CountModel(forecaster="paper", holidays=task.holidays)
    for method, model in models.items():
        start, covers = time.process_time(), []
        model.fit(table[: task.split], **task.places)

        def forecast(
            ahead: int, model: CountModel = model, covers: list[str] = covers
        ) -> FloatArray:
            found, size = model.forecast(table, ahead=ahead), task.values.size
            mean, low, high = (
                found[k][:size].reshape(task.values.shape) for k in ("mean", "low", "high")
            )
            inside = (low <= task.values) & (task.values <= high)
            covers.append(
                f"{100 * inside[task.scored[:, None] & ~np.isnan(task.values)].mean():.1f}"
            )
            return mean

        rows.append(row(method, forecast, start))
    covers = []
    peers = {"last value": lambda task, ahead: lagged(task.values, ahead, 1)[..., 0]}
    peers |= {} if alone else {"autoregression": autoregression, "LightGBM": boosted}
    for method, peer in peers.items():
        rows.append(row(method, lambda ahead, peer=peer: peer(task, ahead), time.process_time()))
    return rows


def gap_rows() -> list[list[str]]:
    """Los Angeles with a tenth of its readings hidden: singly, and a day at a time."""
    task, rng, rows = los_angeles(), np.random.default_rng(0), []
    days = np.arange(len(task.values))[:, None] // task.period
    sensors = task.values.shape[1]
    outages = (days == rng.integers(7, size=sensors)) & (rng.random(sensors) < 0.7)
    for name, hidden in (("single", rng.random(task.values.shape) < 0.1), ("day-long", outages)):
        left = task.table.mask(hidden)
        model = SpaceTimeModel().fit(left.copy().reset_index(), **task.places)
        series = [model.series(sensor) for sensor in left.columns]
        mean, std = (np.column_stack([one[k] for one in series]) for k in ("mean", "std"))
        line, regressed = left.interpolate(limit_direction="both").to_numpy(), mean.copy()
        usual = left.groupby(np.arange(len(left)) % task.period).transform("mean")
        filled = line if name == "single" else left.fillna(usual).to_numpy()
        for j, alike in enumerate(left.corr().to_numpy()):
            design = np.column_stack([filled[:, np.argsort(-alike)[1:6]], np.ones(len(left))])
            known = ~hidden[:, j]
            regressed[:, j] = design @ np.linalg.lstsq(design[known], task.values[known, j])[0]
        errors = [(found - task.values)[hidden] for found in (mean, line, regressed)]
        covered = f"{100 * np.mean(np.abs(errors[0]) < 1.96 * std[hidden]):.1f}"
        rows.append([name, covered, *(f"{np.sqrt(np.mean(e**2)):.2f}" for e in errors)])
    return rows


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    names = [name for name in sys.argv[1:] if name != "--alone"] or [*TASKS, "gaps"]
    found = [board_rows(n, TASKS[n](), "--alone" in sys.argv) for n in names if n != "gaps"]
    header = ["Network", "method", "RMSE by horizon", "95 % intervals cover", "seconds"]
    print_table(header, [row for rows in found for row in rows])
    if "gaps" in names:
        header = ["Gaps", "cover", "kriglet", "straight line", "regression on five sensors"]
        print_table(header, gap_rows())
