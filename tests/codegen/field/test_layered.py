"""Wide leaves: the integers against the floats, and the C against the integers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_chebyt

from kriglet.codegen.field.grid import from_ticks
from kriglet.codegen.field.reduced import GridKernel
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.integers import exp2
from kriglet.codegen.layered import reference
from kriglet.codegen.layered.reduced import ReducedLayers
from kriglet.codegen.layered.reduction import wide_models
from kriglet.codegen.layered.table import ONE, TABLE_ERROR, table_words
from kriglet.codegen.layered.trend import in_device_order, step_to, trend_values
from kriglet.codegen.program import ELSEWHERE, ERROR_ARGUMENT, Answer, Call
from kriglet.codegen.regressor.engines import LAYERED
from kriglet.codegen.regressor.probes import probes
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.gp.kernels import SHAPES, Part


@settings(max_examples=14)
@given(
    seed=st.integers(0, 999),
    inputs=st.sampled_from([1, 2, 3, 4, 7]),
    place=st.sampled_from([(0, 1), (1.7e12, 1e8), (-49.6116213, 1e-3)]),
    target=st.sampled_from([(0, 1e-6), (1e9, 1e3), (-5, 1), "log"]),
)
def test_every_answer_is_within_the_bound_and_the_c_has_its_bits(
    surface_of, runtime, seed, inputs, place, target
):
    level, size = (3, 1) if target == "log" else target
    shape = {"start": place[0], "width": place[1], "level": level, "size": size}
    surface = surface_of(seed, inputs, log=target == "log", count=25, **shape)
    training = TrainingSamples.of(surface, 1200)
    for copy in wide_models(training, 9000):
        scale = LAYERED.scale(copy, training.spread)
        blob, bound = LAYERED.pack(copy, scale)
        ticks = np.concatenate([*probes(copy, copy.grid.ticks(surface.points), 150, 0).values()])
        calls = [Call(2, tuple(row)) for row in ticks.tolist()]
        calls += [Call(1, calls[0].values), Call(2), Call(9, calls[0].values)]
        answers = LAYERED.reference(blob.body, calls)
        assert runtime(blob.data).run(calls) == answers
        assert runtime(blob.data, callback=True).run(calls[-8:]) == answers[-8:]
        assert answers[-2:] == [Answer(ERROR_ARGUMENT)] * 2
        got = from_ticks(np.array([answer.values for answer in answers[:-3]]), scale.decimals)
        assert np.abs(got - np.hstack(copy.predict(ticks))).max() <= bound
        assert bound <= 0.01 * training.spread[0] and len(blob.data) <= 9000 + 24
        again = ReducedLayers.from_record(copy.to_record())
        assert LAYERED.pack(again, scale) == (blob, bound)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_table_is_within_its_stated_error(shape):
    kernel = GridKernel((Part(shape, 0.7, 3000), Part("squared_exponential", 0.3, 250)))
    rows = table_words(kernel, range(31, 7, -1))
    points = np.random.default_rng(0).integers(
        0, 2 ** np.arange(4, 16).repeat(3000)[:, None], (36000, 2)
    )
    term = np.array([[0, 2**31 - 1, 0]])  # at the origin, with a weight of one half
    found = reference._sum_kernel(term, rows, 256, points)[:, 0] / (ONE / 2)
    errors = np.abs(found - kernel((points**2).sum(axis=1) + 256.0, 0))
    assert 0.05 * TABLE_ERROR < errors.max() <= TABLE_ERROR


def test_the_fine_exponential_is_within_its_stated_error():
    powers = np.arange(2**20, step=37)
    found = np.array([exp2(40 << 20 | x, reference._EXP2_SEXTIC) for x in powers.tolist()])
    assert np.abs(found / 2 ** (40 + powers / 2**20) - 1).max() < reference.FINE_EXP2_RELATIVE_ERROR


def test_the_devices_steps_give_products_of_chebyshev_polynomials():
    random = np.random.default_rng(0)
    wanted = [tuple(row) for row in random.integers(0, 5, (12, 4)).tolist()]
    degrees, x = np.array(in_device_order(wanted)), random.uniform(-1, 1, (50, 4))
    true = eval_chebyt(degrees[:, None], x).prod(axis=2)
    assert set(wanted) <= set(map(tuple, degrees.tolist()))
    np.testing.assert_allclose(trend_values(degrees, x), true, atol=1e-12)
    weights = random.integers(-(2**30), 2**30, (len(degrees), 2))
    steps = [axis | (n - 1) << 5 | -raises << 31 for n, axis, raises in map(step_to, degrees)]
    sums = reference._sum_trend(np.c_[steps, weights], (x.T * 2**31).astype(np.int64))
    np.testing.assert_allclose(sums / 2**28, true.T @ weights / 2**30, atol=1e-5)


@pytest.fixture(scope="module")
def wide(surface_of):
    smooth = (Part("squared_exponential", 1, 0.25),)
    program = FieldProgram.from_surface(surface_of(0, count=200, parts=smooth, noise=1e-7), 32_768)
    assert program.engine is LAYERED and program.summary()["leaves"] > 1
    return program


@pytest.mark.parametrize("nodes", [1, 3, np.array([[0.2, 0.2], [0.8, 0.3], [0.8, 0.3]])])
def test_wide_shards_together_answer_as_the_whole_does(wide, runtime, nodes):
    shards = wide.shards(nodes)
    calls = [call for check in wide.checks(300, 0) for call in check.calls]
    answers = [runtime(shard.blob.data).run(calls) for shard in shards]
    assert answers == [shard.reference(calls) for shard in shards]
    for i, whole in enumerate(wide.reference(calls)):
        (owner,) = [n for n, own in enumerate(answers) if not own[i].status & ELSEWHERE]
        assert answers[owner][i] == whole
        assert all(own[i].values == (owner,) for own in answers if own is not answers[owner])
    if not isinstance(nodes, int):
        assert shards[0].field.owners(wide.field.grid.ticks(nodes)).tolist()[0] == -1


def test_a_wide_mean_reads_no_more_than_export_says(wide, runtime):
    opened, most = runtime(wide.blob.data, callback=True), 0
    for ticks in wide.sites[:40].tolist():
        opened.reads.clear()
        opened.run([Call(1, tuple(ticks))])
        most = max(most, 4 * len(set(opened.reads)))
    assert 300 < most <= wide.summary()["worst_query"]["bytes_read"]


def test_layers_that_do_not_fill_the_blob_are_refused(wide, runtime):
    for at, change in [(0, 1 << 8), (1, 1), (wide.blob.body[1] + 6, 1), (wide.blob.body[1] + 7, 4)]:
        body = list(wide.blob.body)
        body[at] += change
        assert runtime(replace(wide.blob, body=tuple(body)).data).status == -6
