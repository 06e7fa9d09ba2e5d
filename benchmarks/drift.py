"""Calibrations that correct their drift from weekly references, from QEMU's answers.

python benchmarks/drift.py
"""

import logging
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import kriglet

DATA = Path(os.environ.get("KRIGLET_DATA", Path(__file__).parents[2] / "shared/data"))
SETS = ("captor_o3", "airqo_pm", "india_o3", "quant_no2", "quant_pm", "epa_pm", "uci_co")
WEEK = pd.Timedelta(days=7)


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def cover(columns, truth):
    return float(np.mean((columns["low"] <= truth) & (truth <= columns["high"])))


def weekly(later, hours):
    """The references that are kept: the first of each week, which starts `hours` after training."""
    weeks = (later.time - later.time.iloc[0] - pd.Timedelta(hours=hours)) // WEEK
    return later.ref.where((weeks >= 0) & ~weeks.duplicated())


def scores(frame, folder):
    """Errors over frozen least squares', and covers. One run for each day of the week."""
    is_early = frame.time < frame.time.iloc[0] + 2 * WEEK
    early, later, inputs = frame[is_early], frame[~is_early], list(frame.columns[1:-1])
    model = kriglet.GaussianModelTree(n_jobs=1).fit(early[inputs], early.ref, times=early.time)
    plane = np.linalg.lstsq(early[inputs].assign(one=1), early.ref, rcond=None)[0]
    truth = later.ref.to_numpy()
    linear = rmse(later[inputs].assign(one=1) @ plane - truth)
    export = kriglet.export(model, folder)
    with kriglet.connect(export, "qemu") as node:
        frozen = node.predict(export, later)
        alone = node.predict(export, later.assign(seen=np.nan), learn="seen")
        runs = [
            node.predict(export, later.assign(seen=weekly(later, hours)), learn="seen")
            for hours in range(0, 168, 27)
        ]
    assert np.array_equal(frozen["mean"], alone["mean"])
    errors = [rmse(columns["mean"] - truth) / linear for columns in (frozen, *runs)]
    return errors, [cover(columns, truth) for columns in (frozen, alone, *runs)]


def steady_sensor(seed):
    """A year of hours, with independent errors."""
    rng, hours = np.random.default_rng(seed), np.arange(365 * 24)
    true, humidity = rng.gamma(4, 4, len(hours)), 65 + 20 * np.cos(hours * np.pi / 12)
    time = pd.date_range("2025-01-01", periods=len(hours), freq="h")
    raw = 1.3 * true + 0.05 * humidity + rng.normal(0, 1.5, len(hours))
    return pd.DataFrame({"time": time, "raw": raw, "humidity": humidity, "ref": true})


def main():
    logging.disable(logging.WARNING)
    print("| Set | Frozen | Weekly | Cover: frozen | No reference | Weekly |\n" + "|---" * 6 + "|")
    rows, by_start = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name in SETS:
            frame = pd.read_csv(DATA / "calibration" / f"{name}.csv", parse_dates=["time"])
            errors, covers = scores(frame, Path(scratch) / name)
            by_start.append(np.log(errors[1:]))
            rows.append([np.log(errors[0]), by_start[-1].mean(), *covers[:2], np.mean(covers[2:])])
            print(line(name, rows[-1]), flush=True)
        print(line("Mean", np.mean(rows, axis=0)))
        print("By the week's start:", np.exp(np.mean(by_start, axis=0)).round(3), flush=True)
        errors = np.array(scores(steady_sensor(0), Path(scratch) / "steady")[0])
        costs = errors[1:] / errors[0] - 1
        print(f"A steady sensor: learning costs {costs.mean():.1%}, and at most {costs.max():.1%}")


def line(name, row):
    cells = [f"{np.exp(x):.3f}" for x in row[:2]] + [f"{100 * x:.1f} %" for x in row[2:]]
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
