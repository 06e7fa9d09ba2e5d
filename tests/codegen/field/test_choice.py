"""Which form and which size a node gets."""

from dataclasses import replace

import numpy as np
import pytest

from kriglet.codegen.field.pruning import Forest, Goal, LeafOptions
from kriglet.codegen.field.reduction import FieldReducer
from kriglet.codegen.layered.reduction import LayeredReducer
from kriglet.codegen.regressor import choice
from kriglet.trainer.gp.kernels import Part


class Shifted:
    """The trained model's answers, with the mean moved so that they have a given loss."""

    def __init__(self, training, loss, widening=1.0):
        mean, std = training.trained[:2]
        self.answers = mean + std * np.sqrt((1 + loss) ** 2 - 1), std * (1 + loss) * widening

    def predict(self, ticks):
        return self.answers


@pytest.fixture(scope="module")
def chooser(surface_of):
    surface = surface_of(0, inputs=1, count=12)
    flat = replace(surface, predict=lambda queries: (queries, np.full(queries.shape, 0.1)))
    return choice.Chooser(flat, 4000)


def chosen(chooser, monkeypatch, forms, **options):
    """The index of the form that is taken. Each is (loss, widening, rounding excess)."""
    candidates = [(Shifted(chooser.training, *form[:2]), form[2], None) for form in forms]
    monkeypatch.setattr(FieldReducer, "candidates", lambda *_: iter(candidates[:1]))
    monkeypatch.setattr(LayeredReducer, "candidates", lambda *_: iter(candidates[1:]))
    return [model for model, *_ in candidates].index(chooser.within(4000, **options).reduced)


@pytest.mark.parametrize(
    ("losses", "index"),
    [
        ([0.02, 0], 0),  # The fastest suffices.
        ([0.03, 0], 1),
        ([0.2, 0.14], 0),  # A slower one is not clearly better.
        ([0.2, 0.14, 0.1], 2),
        ([0.2, 0.1, 0.095], 1),
        ([0.2, 0.1, 0.08], 2),
        ([0.2, 0.02, 0], 1),  # The search stops at the first that suffices.
    ],
)
def test_a_slower_form_is_taken_only_if_needed_and_better(chooser, monkeypatch, losses, index):
    forms = [(loss, 1, 0) for loss in losses]
    assert chosen(chooser, monkeypatch, forms) == index
    assert chosen(chooser, monkeypatch, forms, try_wide=False) == 0


@pytest.mark.parametrize("form", [(0, 0.85, 0), (0, 1.25, 0), (0, 1, 0.1)])
def test_wrong_intervals_or_coarse_rounding_count_against_a_form(chooser, monkeypatch, form):
    assert chosen(chooser, monkeypatch, [form, (0.01, 1, 0)]) == 1


def test_a_deviation_that_is_right_only_on_average_counts_against_a_form(chooser, monkeypatch):
    uneven = np.resize([[0.8], [4]], chooser.training.trained.std.shape)  # covers 94 %
    assert chosen(chooser, monkeypatch, [(0, uneven, 0), (0.01, 1, 0)]) == 1


class OneCell:
    """A leaf of m words has the loss 1 / m, and is just that number."""

    steps, step_lengths, min_samples_split, full_words = np.zeros((1, 1), int), np.ones(1), 9, 1000

    def table_words(self, octaves):
        return 0

    def fit(self, rows, low, high):
        words = np.arange(1, 1001)
        return LeafOptions(1 / words, words, 0, lambda option: words[option])


@pytest.mark.parametrize(
    ("goal", "words"),
    [(Goal(300, 0), 300), (Goal(300, 0.0101), 100), (Goal(300, 0, 0.02), 50), (Goal(0, 0), 1)],
    ids=["the budget", "the loss", "the gain", "nothing fits"],
)
def test_growth_stops_at_the_first_limit(goal, words):
    assert Forest(OneCell(), [np.arange(1)], np.ones(1, int)).grow(goal) == ([words], words)


def test_with_no_budget_given_a_field_stops_where_bytes_gain_little(surface_of):
    surface = surface_of(0, inputs=1, count=150, parts=(Part("exponential", 1, 0.1),), noise=0.1)
    thrifty, lavish = (choice.Chooser(surface, 20_000, t).within(20_000) for t in (True, False))
    assert len(thrifty.reduced.leaves()) < len(lavish.reduced.leaves()) / 2
    assert lavish.shortfall < thrifty.shortfall < 0.01
