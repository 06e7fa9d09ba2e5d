"""`spacetime`: unmeasured places and gaps, the time to fit, and the node's costs.

Name parts to run only those: melbourne, simulated, speed, device.
The Melbourne counts are VicRoads'.
"""

import logging
import sys
import time

import numpy as np
import pandas as pd
from markdown_table import print_table
from network import MELBOURNE, device_table, melbourne

from kriglet import SpaceTimeModel
from kriglet.trainer.core.scores import coverage, rmse
from kriglet.trainer.simulated.spacetime import Field


def melbourne_table() -> None:
    result = SpaceTimeModel().evaluate(melbourne()[0], MELBOURNE)
    rows = [
        [
            row["held_out"],
            row["method"],
            f"{row['rmse']:.1f}",
            f"{row['coverage']:.1%}" if "coverage" in row else "",
        ]
        for row in result["methods"]
    ]
    print_table(["Held out", "method", "RMSE", "95 % intervals cover"], rows)


def simulated_table() -> None:
    """Three fields for each row: 40 sensors for 14 days, and 10 unmeasured places."""
    rows = []
    for in_time in ("exponential", "squared_exponential"):
        fields = [Field.draw(in_time=in_time, seed=seed) for seed in range(3)]
        truth = np.hstack([field.values[:, 40:] for field in fields])
        best = rmse(truth, np.hstack([field.best_estimate() for field in fields]))
        for method in ("separable", "paper"):
            start, series = time.process_time(), []
            for field in fields:
                model = SpaceTimeModel(method).fit(field.readings, field.sensors)
                series += [model.series(point) for point in field.points[40:]]
            spent = (time.process_time() - start) / len(fields)
            mean, std = (np.column_stack([s[name] for s in series]) for name in ("mean", "std"))
            scores = f"{rmse(truth, mean) / best:.3f}", f"{coverage(truth, mean, std):.1%}"
            rows.append([in_time.replace("_", " "), method, *scores, f"{spent:.1f}"])
    header = ["True kernel in time", "method", "RMSE over the true model's", "cover", "seconds"]
    print_table(header, rows)


def speed_table() -> None:
    """Processor time of `fit`, for 40 simulated sensors."""
    table, rows = pd.DataFrame((field := Field.draw(hidden=0, days=28)).readings), []
    SpaceTimeModel().fit(table[:72], field.sensors)  # Loads the compiled loops.
    for copies in (1, 10):
        longer = pd.concat([table] * copies, ignore_index=True)
        longer["time"] = pd.date_range(table["time"][0], periods=len(longer), freq="h")
        start = time.process_time()
        SpaceTimeModel().fit(longer, field.sensors)
        rows.append([f"{28 * copies}", f"{time.process_time() - start:.1f}"])
    print_table(["Days", "seconds"], rows)


def on_device() -> None:
    table, training = melbourne()
    device_table(SpaceTimeModel(forecaster="pooled").fit(training, MELBOURNE), table)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {
        "melbourne": melbourne_table,
        "simulated": simulated_table,
        "speed": speed_table,
        "device": on_device,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
