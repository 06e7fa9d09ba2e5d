import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import r2_score, root_mean_squared_error

from kriglet.trainer.core import scores


def test_scores_match_scikit_learn_and_scipy():
    truth, mean, std = np.random.default_rng(0).random((3, 100)) + 0.1
    assert scores.rmse(truth, mean) == pytest.approx(root_mean_squared_error(truth, mean))
    assert scores.smse(truth, mean) == pytest.approx(1 - r2_score(truth, mean))
    expected = norm.logpdf(truth, mean, std).mean()
    assert scores.log_density(truth, mean, std) == pytest.approx(expected)


def test_coverage_counts_the_central_interval():
    truth, zero, one = np.array([-1.97, -1.95, 0.6, 1.97]), np.zeros(4), np.ones(4)
    assert scores.coverage(truth, zero, one) == 0.5
    assert scores.coverage(truth, zero, one, level=0.5) == 0.25


def test_a_constant_truth_has_no_smse():
    assert np.isnan(scores.smse(np.full(3, 0.1), np.zeros(3)))
