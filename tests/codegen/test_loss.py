"""The verdict on a node: which output counts, what is excused, what is warned of."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from kriglet.codegen.export import _measured
from kriglet.codegen.loss import Comparison, Limits, Predictions, compare, loss_on_rows
from kriglet.codegen.program import Trial


def standard(*stds, rows=4):
    """A trained model with a mean of 0 and those deviations, one for each output."""
    return Predictions(np.zeros((rows, len(stds))), np.tile(stds, (rows, 1)).astype(float))


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0], [2, 0, 1]])
def test_the_output_that_is_worst_beside_its_own_deviation_is_judged(order):
    stds, distances = np.array([100, 4, 1])[order], np.array([10, 3, 0])[order]
    trained = standard(*stds)
    found = compare(trained, trained._replace(mean=trained.mean + distances), 1.0)
    assert found.loss == pytest.approx(5 / 4 - 1)
    assert (found.details["distance"], found.details["trained_std"]) == (3, 4)


def test_a_query_of_no_weight_neither_adds_to_the_loss_nor_excuses_it():
    trained = Predictions(np.zeros((2, 1)), np.array([[4.0], [1000]]))
    node = trained._replace(mean=np.array([[3.0], [9000]]))
    assert compare(trained, node, 1.0, weights=np.array([[1], [0]])).loss == pytest.approx(0.25)


def test_only_what_the_trained_model_answers_is_compared():
    trained = standard(4)
    trained.mean[0] = np.nan
    found = compare(
        trained, standard(4)._replace(mean=np.array([[99], [np.nan], [0], [0]])), 27**0.5
    )
    assert (found.compared, found.loss) == (3, pytest.approx(0.25))


def test_a_distance_just_above_the_negligible_counts():
    sure = standard(1e-9)
    assert compare(sure, sure._replace(mean=sure.mean + 2e-4), 1.0).loss == pytest.approx(
        5**0.5 - 1
    )


def test_coverage_is_that_of_the_nodes_own_ends():
    trained = standard(1)
    node = trained._replace(low=trained.mean - 1, high=trained.mean + 3)
    change = compare(trained, node, 1.0).details["coverage_change"]
    assert change == pytest.approx(norm.cdf(3) - norm.cdf(-1) - 0.95)


def test_real_errors_are_of_the_known_rows_and_both_ends():
    trained, truth = standard(1), np.array([[-2.5], [1], [np.nan], [2.5]])
    found = compare(trained, trained._replace(mean=trained.mean + 1), 1.0, truth).details
    assert found["rows"] == 3 and found["trained_rmse"] == pytest.approx(4.5**0.5)
    assert (found["trained_coverage"], found["device_coverage"]) == pytest.approx((1 / 3, 2 / 3))
    assert found["excess_mse_error"] == pytest.approx(np.std([6, -1, -4]) / 3**0.5)


@pytest.mark.parametrize(
    ("loss", "change", "limits", "words"),
    [
        (0.099, -0.5, Limits(), None),
        (0.101, 0, Limits(), "larger than the trained model's"),
        (0, -0.019, Limits(cover=0.02), None),
        (0, -0.03, Limits(cover=0.02), "3.0 points less"),
        (0, 0.03, Limits(cover=0.02), "3.0 points more"),
    ],
)
def test_export_warns_of_what_is_past_its_limits(loss, change, limits, words):
    warning = Comparison(loss, 9, {"distance": 1, "coverage_change": change}).beyond(limits)
    assert words in warning if words else warning is None


def test_export_gives_the_familys_own_limits_remedy_and_caveat(caplog):
    trial = Trial([], lambda answers: Comparison(0.06, 9), Limits(loss=0.05), "A caveat.")
    program = SimpleNamespace(trial=lambda *_, seed: trial, reference=list, remedy=lambda: "Do so.")
    assert _measured(None, program)["loss"] == 0.06
    assert caplog.messages[0].endswith("%. Do so.") and caplog.messages[1:] == ["A caveat."]


@pytest.mark.parametrize(
    ("details", "typical_std", "loss"),
    [
        ({"trained_rmse": 4, "device_rmse": 6, "excess_mse_error": 5.5}, 1, 0.25),
        ({"trained_rmse": 4, "device_rmse": 3}, 1, 0),
        ({"trained_rmse": 0, "device_rmse": 3}, 4, 0.25),  # as on the training rows
        ({"trained_std": 4, "distance": 3}, 1, 0.25),
        ({}, 1, None),
    ],
)
def test_the_loss_on_a_users_rows_is_what_chance_cannot_explain(details, typical_std, loss):
    typical = Comparison(0, 9, {"trained_std": typical_std})
    assert loss_on_rows(Comparison(0, 9, details), typical) == loss
