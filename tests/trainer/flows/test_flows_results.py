"""The numbers that a user reads: columns, fields, deviations and held-out scores."""

import numpy as np
import pytest

from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.flows.filtering import ForwardFilter, frame_columns
from kriglet.trainer.simulated.flows import simulate


def test_a_mixtures_deviation_includes_the_gap_between_its_patterns():
    def predict(_positions):
        return np.array([[[1.0, 0], [-1, 0]]]), np.ones((1, 2, 2))

    mixture = ForwardFilter(predict, np.eye(2), 4, None, None)
    mean, std = mixture.velocity(np.zeros((1, 2)), np.array([0.75, 0.25]))
    assert mean[0] == pytest.approx([0.5, 0]) and std[0] ** 2 == pytest.approx([1.75, 1])


def test_each_column_has_its_own_result():
    columns = frame_columns(np.array([[0.2, 0.7, 0.1]]), np.array([1]), np.array([0]), np.zeros(1))
    row = {name: column.item() for name, column in columns.items()}
    assert row == {"pattern": 1, "probability": 0.7, "next_pattern": 0, "novelty": 0.1}


def test_an_oblique_road_keeps_its_direction_and_a_queue_its_small_scatter():
    random = np.random.default_rng(0)
    x, y = random.random((2, 600))
    speed = 5 + np.where(x < 0.5, 0.1, 1) * random.normal(size=600)
    vx, vy = np.outer([0.8, 0.6], speed) + random.normal(0, 0.05, (2, 600))
    table = {"time": np.arange(600) // 20, "x": x, "y": y, "vx": vx, "vy": vy}
    mean, std = FlowPatterns(max_patterns=1).fit(table).field(0, [[0.1, 0.5], [0.9, 0.5]])
    assert mean == pytest.approx(np.array([[4, 3], [4, 3]]), abs=0.3)
    assert std[1, 0] > 1.5 * std[0, 0]


def test_evaluate_predicts_a_frame_before_it_sees_it():
    run = simulate(4, patterns=2, frames=30, points=20, noise=0.1)
    later = np.column_stack([run.table[name] for name in "xy"])[run.table["time"] >= 21]
    gap = np.sqrt(np.mean((run.field(0, later) - run.field(1, later)) ** 2))
    assert np.diff(run.labels[21:]).any()  # so that some frames cannot be foreseen
    own = FlowPatterns(method="exact", max_patterns=2).evaluate(run.table)["methods"][0]
    assert own["patterns"] == 2 and own["rmse"] > gap / 4
