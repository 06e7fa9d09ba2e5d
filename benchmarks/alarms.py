"""The alarm on labelled and on healthy series, and a forecaster that starts untrained.

    python benchmarks/alarms.py [NAB]

The nine series and their windows are Numenta's (NAB, MIT). An alarm outside every window is false.
Given a clone of github.com/numenta/NAB, its other real series are scored too.
"""

import json
import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table
from scipy.signal import lfilter

from kriglet import CountModel, SpaceTimeModel
from kriglet.trainer.core.arrays import BoolArray

EVENT_STEPS = 12  # A peer's flags this close together are one alarm.
RECORD = "A record high or low"


def once(flags: BoolArray) -> BoolArray:
    before = pd.Series(flags).shift(fill_value=False).rolling(EVENT_STEPS, min_periods=1).max()
    return np.asarray(flags & (before == 0))


# The readings, the end of training, and the (windows, 2) starts and ends of the labelled events.
Labelled = tuple[pd.Series, pd.Timestamp, np.ndarray]


def readings(path: Path) -> pd.Series:
    return pd.read_csv(path, index_col=0, parse_dates=True)["value"].rename_axis("time")


def nine_series() -> Iterator[Labelled]:
    windows = pd.read_csv(FOLDER / "series/nab/windows.csv", parse_dates=[2, 3, 4])
    for name, own in windows.groupby("series"):
        values = readings(FOLDER / f"series/nab/{name}.csv").resample(own["step"].iloc[0]).mean()
        yield values, own["train_until"].iloc[0], own[["start", "end"]].to_numpy()


def other_series(nab: Path) -> Iterator[Labelled]:
    """Up to 8,000 steps of each, of which the first quarter trains."""
    for name, given in json.loads((nab / "labels/combined_windows.json").read_text()).items():
        if name.startswith("real") and not (FOLDER / "series/nab" / Path(name).name).exists():
            raw, windows = readings(nab / "data" / name), np.array(given, "M8[us]").reshape(-1, 2)
            values = raw.resample(raw.index.diff().median().round("min")).mean()[:8000]
            split = values.index[len(values) // 4]
            yield (
                values,
                split,
                windows[(windows[:, 1] > split) & (windows[:, 0] < values.index[-1])],
            )


def labelled_rows(series: Iterable[Labelled]) -> list[list[str]]:
    counts: dict[str, list[tuple[int, ...]]] = {}
    for values, split, windows in series:
        later = values.index >= values[values.index >= split].first_valid_index()
        table, now = values.reset_index(), values[later].to_numpy()
        found = pd.DataFrame(SpaceTimeModel().fit(table[~later]).forecast(table[later]))[: len(now)]
        earlier = values.ffill().shift()
        records = (values > earlier.cummax()) | (values < earlier.cummin())
        outside = (now < found["low"]) | (now > found["high"])
        rules = {
            "kriglet's `alarm`": found["alarm"].to_numpy(),
            RECORD: once(records[later].to_numpy()),
            "Outside the 95 % interval": once(outside.to_numpy()),
        }
        times = values.index[later].to_numpy()[:, None]
        inside = (windows[:, 0] <= times) & (times <= windows[:, 1])
        for rule, flags in rules.items():
            hits, true = inside[flags].any(axis=0).sum(), inside[flags].any(axis=1).sum()
            counts.setdefault(rule, []).append(
                (hits, len(windows), flags.sum() - true, true - hits)
            )
    rows = []
    for rule, own in counts.items():
        hits, total, false, repeats = np.sum(own, axis=0)
        behind = np.sum(np.less(own, counts[RECORD])[:, 0])
        rows.append(
            [rule, f"{hits} of {total}", str(false), str(repeats), f"{behind} of {len(own)}"]
        )
    return rows


def healthy_rows() -> list[list[str]]:
    """Two years of hours after four weeks of training, or after none."""
    rng, hours = np.random.default_rng(0), np.arange(24 * 758)
    day, noise = np.sin(2 * np.pi * hours / 24), rng.standard_normal(len(hours))
    kinds = {
        "Normal noise": 3 * day + noise,
        "Autocorrelated": 3 * day + lfilter([1], [1, -0.9], noise),
        "Heavy-tailed": 3 * day + rng.standard_t(3, len(hours)),
        "Random walk": 3 * day + 0.3 * np.cumsum(noise),
        "Counts": rng.poisson(20 * np.exp(2 * day)),
        "Running total": np.cumsum(rng.gamma(3, 1.5 + day)),
    }
    rows = []
    for kind, values in kinds.items():
        table = pd.DataFrame(
            {"time": pd.date_range("2025-01-06", periods=len(hours), freq="h"), "y": values}
        )
        models = [SpaceTimeModel(false_alarm_every=f"{n}d").fit(table[:672]) for n in (7, 30)]
        models.append(SpaceTimeModel(step="1h").fit(untrained=["y"]))
        alarms = [model.forecast(table[672:])["alarm"].sum() for model in models]
        rows.append(
            [kind, *(f"{n * days / 730:.2f}" for n, days in zip(alarms, (7, 30, 30), strict=True))]
        )
    return rows


def untrained_rows() -> list[list[str]]:
    table = pd.read_csv(FOLDER / "series/bikeshare.csv", usecols=["time", "users"])
    found = pd.DataFrame(CountModel(step="1h").fit(untrained=["users"]).forecast(table))[:-1]
    errors, inside = (
        found["mean"] - table["users"],
        table["users"].between(found["low"], found["high"]),
    )
    spans = {"Day 1": slice(24), "Days 2 to 7": slice(24, 168), "From day 28": slice(672, None)}
    return [
        [name, f"{np.sqrt(np.mean(errors[rows] ** 2)):.1f}", f"{100 * inside[rows].mean():.1f}"]
        for name, rows in spans.items()
    ]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    header = ["Rule", "Windows found", "False alarms", "Repeats", "Series behind the record"]
    for series in (nine_series(), *(other_series(Path(nab)) for nab in sys.argv[1:])):
        print_table(header, labelled_rows(series))
    print_table(["Healthy sensor", "Set to 7d", "Set to 30d", "Untrained, 30d"], healthy_rows())
    print_table(["Untrained, on bike share", "RMSE an hour ahead", "Covered, %"], untrained_rows())
