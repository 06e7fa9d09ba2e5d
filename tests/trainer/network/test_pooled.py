"""The pooled regressions and the scorecard, against plain computations."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from kriglet import SpaceTimeModel
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Intervals
from kriglet.trainer.network.stats.ridge import GatedRidge, fit_variance
from kriglet.trainer.network.stats.scorecard import Scorecard

COUNT = 20_000
FOLDS = np.arange(COUNT) % 5


def test_gated_weights_are_those_of_least_squares_and_noise_gets_none():
    rng = np.random.default_rng(0)
    gates = np.column_stack([np.ones(COUNT), rng.random((COUNT, 2))])
    features = rng.normal(size=(COUNT, 3))
    design = (gates[:, :, None] * features[:, None]).reshape(COUNT, -1)
    noise = rng.normal(size=COUNT)
    targets = design @ rng.normal(size=9) + noise
    weights, optimism = GatedRidge(gates, features, targets, FOLDS, ()).solve()
    # The weakest ridge still takes a twentieth off weights whose gates are uniform.
    np.testing.assert_allclose(weights.ravel(), np.linalg.lstsq(design, targets)[0], 0.06, 0.03)
    assert optimism < 1.05
    assert np.abs(GatedRidge(gates, features, noise, FOLDS, ()).solve()[0]).max() < 0.003


def test_a_variance_is_recovered_from_its_terms():
    rng = np.random.default_rng(0)
    terms = rng.exponential(size=(COUNT, 3))
    errors = rng.normal(size=COUNT) * np.sqrt(terms @ [2, 0, 0.5])
    assert fit_variance(terms, errors, FOLDS, np.ones(3)) == pytest.approx([2, 0, 0.5], abs=0.15)


def test_a_sensor_that_repeats_another_a_step_later_is_forecast_from_it():
    rng, time = np.random.default_rng(0), pd.date_range("2024-03-04", periods=700, freq="h")
    signal, other = lfilter([1], [1, -0.9], rng.normal(size=(2, 701)))
    table = pd.DataFrame({"time": time, "first": signal[1:], "second": signal[:-1], "c": other[1:]})
    table["second"] += 0.1 * rng.normal(size=700)
    sensors = {"sensor": ["first", "second", "c"], "x": [0, 900, 901], "y": [0, 0, 0]}
    model = SpaceTimeModel("separable", forecaster="pooled").fit(table[:500], sensors)
    mean = model.forecast(table[500:])["mean"].reshape(-1, 3)[:-1, 1]
    assert np.std(table["second"][500:] - mean) < 0.8  # Its own past leaves 1.
    strengths = model.network().pooled.params["leading"]
    assert strengths[1] > 0.5 and strengths[[0, 2]].max() < 0.1


def test_the_scorecards_last_value_skips_holes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 2))).mask(rng.random((50, 2)) < 0.2)
    values, zeros = table.to_numpy(), np.zeros(table.shape)
    card = Scorecard.of({3: Intervals.normal(zeros, zeros + 0.5)}, values, zeros, ~np.isnan(values))
    (row,) = card.by_horizon(Clock(0.0, 1.0, 1, 1, False))
    assert row["last_value_rmse"] ** 2 == pytest.approx(
        np.nanmean((table - table.ffill().shift(3).fillna(0)) ** 2)
    )
    assert row["coverage"] == pytest.approx((table.abs() < 0.98).sum().sum() / table.count().sum())
