"""The alarm, and a forecaster that starts from nothing: two tables of docs/forecasts-method.md.

    python benchmarks/alarms.py

The nine series and their windows are Numenta's (NAB, MIT). An alarm outside every window is false.
"""

import logging

import numpy as np
import pandas as pd
from datasets import FOLDER
from network import markdown
from scipy.signal import lfilter

from kriglet import CountModel, SpaceTimeModel
from kriglet.trainer.core.arrays import BoolArray

EVENT_STEPS = 12  # A peer's flags this close together are one alarm.


def once(flags: BoolArray) -> BoolArray:
    before = pd.Series(flags).shift(fill_value=False).rolling(EVENT_STEPS, min_periods=1).max()
    return np.asarray(flags & (before == 0))


def labelled_rows() -> list[list[str]]:
    windows = pd.read_csv(FOLDER / "series/nab/windows.csv", parse_dates=[2, 3, 4])
    totals: dict[str, np.ndarray] = {}
    for name, own in windows.groupby("series"):
        raw = pd.read_csv(FOLDER / f"series/nab/{name}.csv", index_col=0, parse_dates=True)
        values = raw["value"].resample(own["step"].iloc[0]).mean().rename_axis("time")
        later = values.index >= own["train_until"].iloc[0]
        table = values.reset_index()
        found = pd.DataFrame(SpaceTimeModel().fit(table[~later]).forecast(table[later]))[:-1]
        earlier, now = values.ffill().shift(), values[later].to_numpy()
        records = (values > earlier.cummax()) | (values < earlier.cummin())
        rules = {
            "kriglet's `alarm`": found["alarm"].to_numpy(),
            "A record high or low": once(records[later].to_numpy()),
            "Outside the 95 % interval": once(
                ((now < found["low"]) | (now > found["high"])).to_numpy()
            ),
        }
        times = values.index[later].to_numpy()[:, None]
        inside = (own["start"].to_numpy() <= times) & (times <= own["end"].to_numpy())
        for rule, flags in rules.items():
            counts = inside[flags].any(axis=0).sum(), (~inside[flags].any(axis=1)).sum()
            totals[rule] = totals.get(rule, 0) + np.array(counts)
    return [
        [rule, f"{found} of {len(windows)}", str(false)] for rule, (found, false) in totals.items()
    ]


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
    markdown(["Rule", "Windows found", "False alarms"], labelled_rows())
    markdown(["Healthy sensor", "Set to 7d", "Set to 30d", "Untrained, 30d"], healthy_rows())
    markdown(["Untrained, on bike share", "RMSE an hour ahead", "Covered, %"], untrained_rows())
