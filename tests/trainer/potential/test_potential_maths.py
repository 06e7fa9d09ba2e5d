"""The fit, the test for a drift and the scores, against dense formulas and known truths."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.stats import norm

from kriglet.trainer.potential import PotentialField
from kriglet.trainer.potential.basis import Basis
from kriglet.trainer.potential.fitting import Component, Mixture, _VelocityRegression
from kriglet.trainer.potential.steps import Steps
from kriglet.trainer.potential.validation import _gain, _z_score

ORIGIN = np.zeros((1, 1, 2))
LINEAR = Basis("linear", 4, 0, (-1, -1), (1, 1))


def steps_of(velocity, places=None, wait=1.0):
    places = np.zeros_like(velocity) if places is None else places
    return Steps(places[:, None], velocity, np.full(len(velocity), wait), np.zeros(len(velocity)))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 2))


def test_the_roughness_is_a_thin_plates_on_an_oblong():
    places = (noise(300) * (4, 1))[:, None]
    basis = Basis.around(places, "spline", 12)
    grid = np.dstack(np.meshgrid(*map(np.linspace, basis.low, basis.high, (30, 30))))
    x, y = grid.reshape(-1, 2).T
    heights = np.column_stack([x * x, y * y, x * y, x + y])
    weights = np.linalg.lstsq(basis.values(grid.reshape(-1, 1, 2)), heights)[0]
    energies = np.diag(weights.T @ basis.roughness() @ weights)
    assert energies / energies[0] == pytest.approx([1, 1, 0.5, 0], abs=0.01)


def test_the_smoothing_maximises_the_dense_marginal_likelihood():
    places = noise(200)
    steps = steps_of(np.sin(places) + noise(200, 1), places)
    basis = Basis.around(steps.places, "spline", 6)
    x, y = -basis.gradients(steps.places).reshape(400, -1), steps.velocity.ravel()

    def posterior(log_smoothing):
        prior = np.exp(log_smoothing) * basis.roughness() + 1e-4 * np.eye(36)
        mean = np.linalg.solve(x.T @ x + prior, x.T @ y)
        occam = np.linalg.slogdet(x.T @ x + prior)[1] - np.linalg.slogdet(prior)[1]
        return 400 * np.log(y @ (y - x @ mean)) + occam, mean

    best = minimize_scalar(lambda value: posterior(value)[0], bounds=(-5, 10)).x
    (found,) = _VelocityRegression(steps, basis).m_step(np.ones((200, 1)))
    np.testing.assert_allclose(x @ found.coefficients, x @ posterior(best)[1], atol=0.04)


def test_persistent_steps_widen_the_drifts_deviation():
    """The mean of an AR(1) process with unit shocks has the variance 1 / (n (1 − ρ)²)."""
    steps = steps_of(lfilter([1], [1, -0.6], noise(20_000), 0))
    variance = Mixture.fit(steps, LINEAR, 1, 0).drift(ORIGIN, None)[1]
    np.testing.assert_allclose(variance, 1 / (20_000 * 0.4**2), rtol=0.15)


def test_a_mixtures_variance_includes_the_gap_between_its_drifts():
    exact = np.zeros((2, 2))
    parts = [Component(p, np.array([b, 0]), exact, 2.0) for p, b in ((0.75, -1), (0.25, 1))]
    mean, variance = Mixture(LINEAR, parts).drift(ORIGIN, 4.0)
    assert mean[0] == pytest.approx([0.5, 0]) and variance[0] == pytest.approx([1.25, 0.5])


def test_a_dropped_drift_stays_within_the_deviation():
    steps = steps_of(noise(2000) + np.array([0.5, 0]))
    mean, variance = Mixture.fit(steps, LINEAR, 1, 0).without_drift(steps).drift(ORIGIN, None)
    assert not mean.any() and np.sqrt(variance[0]) == pytest.approx([0.5, 0], abs=0.06)


def test_the_gain_is_the_log_likelihood_ratio():
    richer = np.tile([1.0, -2.0], (5000, 1))
    steps = steps_of(richer + 3 * noise(5000), wait=0.25)
    ratio = norm.logpdf(steps.velocity, richer, 3) - norm.logpdf(steps.velocity, 0, 3)
    assert _gain(steps, richer, 0 * richer) == pytest.approx(ratio.sum(), rel=0.05)


def test_a_long_memory_is_no_evidence_of_a_drift():
    """Regressing on the step before cannot remove a slow current under quick noise."""
    scores = []
    for seed in range(40):
        current = 0.3 * lfilter([1], [1, -0.9], noise(500, seed), 0)
        scores.append(_z_score(steps_of(current + noise(500, 100 + seed)), np.ones((500, 2))))
    assert np.std(scores) == pytest.approx(1, abs=0.3)


def table_of(velocity, places):
    """A track of one step from each place, which lasts 0.01."""
    x, y = np.stack([places, places + 0.01 * velocity], axis=1).reshape(-1, 2).T
    return {"id": np.arange(len(x)) // 2, "time": np.arange(len(x)) % 2 / 100, "x": x, "y": y}


@pytest.mark.parametrize(
    ("form", "drift", "slope"),
    [("linear", 1, (0, 0)), ("bowl", 0, (0.5, 0.5)), ("quadratic", 0, (0.8, 0.1))],
)
def test_the_simplest_true_form_is_chosen(form, drift, slope):
    places = noise(400)
    table = table_of(drift - places * slope + noise(400, 2), places)
    assert PotentialField(splines=4).fit(table).summary()["form"] == form


def test_the_scores_are_those_of_the_normal_distributions():
    table = table_of(noise(2000, 1) + np.array([2, 0]), noise(2000))
    rows = PotentialField("linear", splines=4).evaluate(table, folds=2)["methods"]
    for row, variance in ((rows[0], 1), (rows[-1], 3)):
        assert row["rmse"] == pytest.approx(variance**0.5, rel=0.03)
        assert row["log_density"] == pytest.approx(-2 * norm(0, variance**0.5).entropy(), abs=0.06)
