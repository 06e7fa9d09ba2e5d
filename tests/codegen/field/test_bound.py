"""The integers against the reduced float model, and the C against the integers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Split
from kriglet.codegen.field.grid import from_ticks
from kriglet.codegen.field.quantize import OutputScale, quantize
from kriglet.codegen.field.reduced import GridKernel, Leaf
from kriglet.codegen.field.reduction import FieldReducer
from kriglet.codegen.field.reference import IntegerField
from kriglet.codegen.field.table import ONE, table_row
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.integers import EXP2_RELATIVE_ERROR, exp2
from kriglet.codegen.program import OUTSIDE, Call
from kriglet.codegen.regressor.probes import probes
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.gp.kernels import SHAPES, Part


def errors_and_bounds(field, surface, runtime, count=400):
    """Each channel's worst error over the probes, and its bound. The C must match throughout."""
    words, bounds = quantize(field, scale := OutputScale.fitting(field, surface.spread))
    blob = Blob.pack(layout.ENGINE, words)
    ticks = np.vstack(list(probes(field, field.grid.ticks(surface.points), count, 0).values()))
    calls = [Call(layout.MEAN_AND_STD, tuple(row)) for row in ticks.tolist()]
    answers = list(map(IntegerField(blob.body).call, calls))
    assert runtime(blob.data).run(calls) == answers
    assert runtime(blob.data, callback=True).run(calls[::8]) == answers[::8]
    means = [call._replace(operation=layout.MEAN) for call in calls]
    assert [a.values for a in runtime(blob.data).run(means)] == [
        a.values[: field.outputs] for a in answers
    ]
    got = from_ticks(np.array([answer.values for answer in answers]), np.tile(scale.decimals, 2))
    assert (got[:, field.outputs :] > 0).all()
    errors = np.abs(got - np.hstack(field.predict(ticks))).max(axis=0)
    return errors, np.concatenate([bounds[0::2], bounds[1::2]])


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    inputs=st.sampled_from([1, 2, 2, 3, 5]),
    outputs=st.sampled_from([1, 1, 3]),
    log=st.booleans(),
    budget=st.integers(2500, 12_000),
)
def test_random_models_stay_within_a_bound_of_one_percent(
    surface_of, runtime, seed, inputs, outputs, log, budget
):
    surface = surface_of(seed, inputs, outputs, log=log, size=0.4, count=20)
    field = FieldReducer(TrainingSamples.of(surface, 600)).within(budget)
    errors, bounds = errors_and_bounds(field, surface, runtime)
    assert (errors <= bounds).all()
    assert (bounds <= 0.01 * np.tile(surface.spread, 2)).all()


@pytest.mark.parametrize("inputs", [2, 3])
@pytest.mark.parametrize("size", [1e-9, 1, 1e6])
def test_extreme_and_negative_weights_neither_overflow_nor_flip(surface_of, runtime, inputs, size):
    surface, random = surface_of(1, inputs), np.random.default_rng(2)
    field = FieldReducer(TrainingSamples.of(surface, 600)).within(5000)

    def wild(node):
        if isinstance(node, Split):
            return replace(node, left=wild(node.left), right=wild(node.right))
        points = np.resize(node.points, (layout.MAX_TERMS, inputs))
        weights = size * random.choice([-1, -1, -1, 1e-4, 1], (layout.MAX_TERMS, 2))
        low, high = np.array([-300 * size, 0]), np.full(2, 300 * size)
        return Leaf(node.shift, node.octave, points, weights, np.array([0, 100 * size]), low, high)

    field = replace(field, root=wild(field.root))
    errors, bounds = errors_and_bounds(field, replace(surface, spread=np.array([size])), runtime)
    assert (errors <= bounds).all()
    assert (bounds < 0.2 * size).all()  # the sums reach 100 times the size


def test_a_tiny_variance_still_gives_a_deviation(surface_of, runtime):
    surface = surface_of(3)
    certain = replace(
        surface, predict=lambda q: (np.ones((len(q), 1)), np.full((len(q), 1), 1e-14))
    )
    errors, bounds = errors_and_bounds(
        FieldReducer(TrainingSamples.of(certain, 600)).within(4000), certain, runtime
    )
    assert (errors <= bounds).all()


@pytest.mark.parametrize(
    "units",
    [
        {"start": 49.6116213, "width": 1e-3},
        {"start": 1.7e12, "width": 6e4},
        {"start": -3e-9, "width": 1e-9},
        {"size": 1e-6},
        {"size": 1e9},
        {"level": 1e9},
    ],
)
def test_units_do_not_change_the_relative_accuracy(surface_of, runtime, units):
    def relative_errors(**units):
        surface = surface_of(4, parts=(Part("matern32", 1, 0.4),), noise=0.01, **units)
        field = FieldReducer(TrainingSamples.of(surface, 2000)).within(16_000)
        mean, _ = field.predict(field.grid.ticks(surface.points))
        reduction = np.abs(mean - surface.predict(surface.points)[0]).mean()
        errors, bounds = errors_and_bounds(field, surface, runtime)
        assert (errors <= bounds).all()
        return np.array([reduction, bounds[0]]) / surface.spread

    assert (relative_errors(**units) < 2 * relative_errors()).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("octave", [-12, -1, 0, 2, 9])
def test_a_table_rows_bound_holds_at_every_fraction_and_is_tight(shape, octave):
    kernel = GridKernel((Part(shape, 1.0, 1.0),))
    entries, bound = table_row(kernel, octave)
    fraction = np.arange(2**16)
    looked_up = (entries[:, None] - (entries[:, None] & 0xFFFF) * fraction) >> 16
    true = kernel(1 + (np.arange(16)[:, None] + fraction / 2**16) / 16, octave)
    worst = np.abs(looked_up / ONE - true).max()
    assert worst <= bound < worst + 1.1 / ONE


def test_the_exponential_is_within_its_stated_error():
    x = np.concatenate([(40 << 20) + np.arange(0, 2**20, 7), np.arange(30 << 20, 62 << 20, 99_991)])
    relative = np.array([exp2(int(value)) for value in x]) / 2 ** (x / 2**20) - 1
    assert np.abs(relative).max() < EXP2_RELATIVE_ERROR
    assert (exp2(-5), exp2(2**31 - 1) < 2**62) == (1, True)


def test_a_border_and_a_tick_to_each_side_take_the_same_leaf_everywhere(surface_of, runtime):
    surface = surface_of(5, count=100)
    field = FieldReducer(TrainingSamples.of(surface, 3000)).within(20_000)
    numbers = iter(range(10**6))

    def numbered(node):
        if isinstance(node, Split):
            return replace(node, left=numbered(node.left), right=numbered(node.right))
        level = np.full(2, 1.0 + next(numbers))
        return replace(node, constant=level, low=level, high=level)

    field = replace(field, root=numbered(field.root))
    borders = probes(field, field.grid.origin[None], 1200, 0)["leaf borders"]
    before, on, _ = field.predict(borders)[0].reshape(-1, 3).T
    assert (before != on).all()
    errors, _ = errors_and_bounds(field, surface, runtime, 1200)
    assert errors.max() < 1e-3


def test_a_query_outside_is_flagged_and_gets_the_nearest_edge(surface_of, runtime):
    program = FieldProgram.from_surface(surface_of(6, inputs=1), 4000)
    low = int(program.field.grid.origin[0])
    high = low + int(program.field.grid.span[0])
    for edge, beyond in [(low, [low - 1, low - 2**32, -(2**63)]), (high, [high + 1, 2**63 - 1])]:
        calls = [Call(layout.MEAN, (value,)) for value in [edge, *beyond]]
        inside, *outside = runtime(program.blob.data).run(calls)
        assert inside.status == 0
        assert outside == [(OUTSIDE, inside.values)] * len(beyond)


def test_a_longitude_comes_round_the_180th_meridian(surface_of, runtime):
    surface = surface_of(7, inputs=1, start=179.5, periods=[360])
    program = FieldProgram.from_surface(surface, 4000)
    ticks = program.field.grid.ticks(np.array([[180.25], [-179.75], [181], [-179], [170], [179]]))
    calls = [Call(layout.MEAN, tuple(row)) for row in ticks.tolist()]
    answers = runtime(program.blob.data).run(calls)
    assert answers == program.reference(calls)
    assert answers[0::2] == answers[1::2]
    assert [answer.status for answer in answers[0::2]] == [0, OUTSIDE, OUTSIDE]
    assert answers[2].values != answers[4].values
