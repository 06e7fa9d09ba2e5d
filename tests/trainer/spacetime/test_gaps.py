"""The default estimates at known sensors: between steps, and when the neighbours are silent too."""

import numpy as np
import pandas as pd
import pytest

from kriglet import SpaceTimeModel
from kriglet.trainer.simulated.spacetime import Field

FIELD = Field.draw(measured=4, hidden=0, days=14)


@pytest.fixture(scope="module")
def model():
    """Four sensors share an AR(1) signal. The first has two gaps, and the others the second."""
    rng, table = np.random.default_rng(0), pd.DataFrame(FIELD.readings)
    shared = pd.Series(rng.normal(size=len(table))).ewm(alpha=0.5).mean().to_numpy()
    table.iloc[:, 1:] = shared[:, None] + 0.1 * rng.normal(size=(len(table), 4))
    table.iloc[100:112, 1] = table.iloc[200:212, 1:] = np.nan
    return SpaceTimeModel("separable", forecaster="pooled").fit(table, FIELD.sensors)


def test_a_gap_is_less_certain_when_the_neighbours_share_it(model):
    std = model.series("s0")["std"]
    assert std[106] < 0.2 and 0.4 < std[206] < 0.8  # The signal's deviation is 0.58.


def test_between_steps_an_estimate_is_linear(model):
    times = [f"2024-03-06 {time}" for time in ("08:00", "08:15", "09:00")]
    first, between, second = model.predict({"time": times, "sensor": ["s1"] * 3})["mean"]
    assert abs(first - second) > 0.01
    assert between == pytest.approx(0.75 * first + 0.25 * second)
