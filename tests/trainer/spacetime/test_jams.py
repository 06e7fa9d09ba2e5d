"""Speeds, which sit near a limit and fall in jams that come when they please."""

import numpy as np
import pandas as pd

from kriglet import SpaceTimeModel
from kriglet.trainer.core.scores import coverage, rmse

DAY = 288
SENSORS = {"sensor": list("abcde"), "x": [0, 100, 200, 300, 9000], "y": [0] * 5}


def speeds(seed):
    """Seven days. The last day's jam is early. Sensor e is far off, but moves with a."""
    rng = np.random.default_rng(seed)
    values = np.full((7, DAY, 5), 66.0)
    for day, start in enumerate([*rng.integers(190, 205, 6), 150]):
        for sensor, (delay, length) in enumerate(
            zip(rng.integers(0, 6, 4), rng.integers(20, 40, 4), strict=True)
        ):
            knots = start + delay + np.array([0, 3, length, length + 3])
            values[day, :, sensor] = np.interp(np.arange(DAY), knots, [66, 15, 15, 66])
    values[..., 4] = values[..., 0]
    values = (values + rng.normal(0, 1.2, values.shape)).reshape(-1, 5).round(1)
    times = pd.date_range("2025-03-03", periods=len(values), freq="5min")
    return pd.DataFrame(values, columns=list("abcde")).assign(time=times)


def test_an_early_jam_is_forecast_within_range_and_better_than_by_the_last_value():
    table = speeds(1)
    model = SpaceTimeModel("separable", day_types="1111111").fit(table[:-DAY], SENSORS)
    truth, found = table.iloc[-DAY:, :5].to_numpy(), model.forecast(table[-DAY:])
    assert rmse(truth, found["mean"].reshape(-1, 5)[:-1]) < rmse(truth[1:], truth[:-1])
    for ahead in (1, 12):
        found = model.forecast(table[-DAY:], ahead=ahead)
        assert found["low"].min() >= 0 and found["high"].max() < 85


def test_gaps_beat_a_straight_line_and_outages_find_the_sensor_that_moves_alike():
    table = speeds(0)
    truth = table.iloc[:, :5].to_numpy()
    holes = np.random.default_rng(0).random(truth.shape) < 0.1
    outage = np.zeros(truth.shape, bool)
    outage[3 * DAY : 4 * DAY, 4] = True
    left = table.iloc[:, :5].mask(holes | outage)
    model = SpaceTimeModel("separable").fit(left.assign(time=table["time"]), SENSORS)
    mean, std = (np.column_stack([model.series(s)[k] for s in "abcde"]) for k in ("mean", "std"))
    short, line = holes & ~outage, left.interpolate(limit_direction="both").to_numpy()
    assert rmse(truth[short], mean[short]) < rmse(truth[short], line[short])
    assert rmse(truth[outage], mean[outage]) < 2  # Two readings' noise alone is 1.7.
    assert 0.92 < coverage(truth[holes | outage], mean[holes | outage], std[holes | outage]) < 0.99
