"""Reduction to a budget, and sharing among nodes."""

from dataclasses import replace

import numpy as np
import pytest

from kriglet.codegen.field import layout
from kriglet.codegen.field.greedy import kernel_values, select_terms
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.reduced import GridKernel
from kriglet.codegen.field.reduction import FieldReducer
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.layered.reduction import wide_models
from kriglet.codegen.program import ELSEWHERE, Call
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.gp.kernels import Part

ROUGH = (Part("exponential", 1, 0.1),)


@pytest.fixture(scope="module")
def rough(surface_of):
    return surface_of(0, count=400, parts=ROUGH, noise=0.1)


@pytest.fixture(scope="module")
def program(rough):
    return FieldProgram.from_surface(rough, 32_768)


def test_selection_equals_dense_ridge_regression_on_the_best_candidates():
    random = np.random.default_rng(0)
    basis, targets, importance = random.normal(size=(50, 12)), random.normal(size=(50, 2)), [1, 0.3]
    gram = basis.T @ basis
    order, weights, explained, *_ = select_terms(
        gram, targets.T @ basis, np.array(importance), 0.7, 6
    )

    def solve(columns):
        part = basis[:, columns]
        solution = np.linalg.solve(part.T @ part + 0.7 * np.eye(len(columns)), part.T @ targets)
        errors = ((targets - part @ solution) ** 2).sum(axis=0)
        return solution, errors, (errors + 0.7 * (solution**2).sum(axis=0)) @ importance

    for m in range(1, 7):
        solution, errors, _ = solve(order[:m])
        np.testing.assert_allclose(weights[m - 1, :m], solution, atol=1e-12)
        np.testing.assert_allclose((targets**2).sum(axis=0) - explained[m - 1], errors)
        free = set(range(12)) - set(order[: m - 1])
        assert order[m - 1] == min(free, key=lambda j: solve([*order[: m - 1], j])[2])


def test_the_fast_kernel_matches_the_exact_one():
    kernel = GridKernel((Part("squared_exponential", 0.5, 900), Part("exponential", 0.5, 30)))
    squares = np.round(2 ** np.random.default_rng(0).uniform(0, 32, (50, 40)))
    np.testing.assert_allclose(kernel_values(kernel, squares, 3), kernel(squares, 3), atol=3e-7)


def test_a_larger_budget_is_filled_and_costs_less_accuracy(rough, program):
    programs = [*(FieldProgram.from_surface(rough, size) for size in (4096, 8192)), program]
    for each, budget in zip(programs, (4096, 8192, 32_768), strict=True):
        assert 0.95 * budget < len(each.blob.data) <= budget
    costs = [each.reduction["mean_rms"] for each in programs]
    assert costs[0] > costs[1] > 2 * costs[2]


def test_the_reported_cost_is_what_fresh_points_show(rough, program):
    queries = np.random.default_rng(9).random((3000, 2))
    mean, _ = program.field.predict(program.field.grid.ticks(queries))
    measured = np.sqrt(np.mean((mean - rough.predict(queries)[0]) ** 2))
    assert measured == pytest.approx(program.reduction["mean_rms"], rel=0.3)


@pytest.mark.parametrize("wide", [False, True])
def test_a_starved_model_widens_its_deviation_to_stay_honest(surface_of, wide):
    surface, random = surface_of(1, count=400, parts=ROUGH, noise=0.01), np.random.default_rng(1)
    training = TrainingSamples.of(surface)
    field = next(wide_models(training, 1000)) if wide else FieldReducer(training).within(2300 - 24)
    queries = random.random((4000, 2))
    trained, trained_std = surface.predict(queries)
    truth = random.normal(trained, trained_std)
    mean, std = field.predict(field.grid.ticks(queries))
    assert np.mean(abs(truth - mean) < 1.96 * trained_std) < 0.85
    assert np.mean(abs(truth - mean) < 1.96 * std) == pytest.approx(0.95, abs=0.02)


def test_a_log_target_gives_the_log_normals_mean_and_deviation(surface_of):
    smooth = (Part("matern52", 1, 1),)
    surface = surface_of(2, inputs=1, parts=smooth, noise=0.3, log=True, level=5)
    field = FieldProgram.from_surface(surface, 8000).field
    mu, sigma = surface.predict(surface.points)
    mean, std = field.predict(field.grid.ticks(surface.points))
    np.testing.assert_allclose(mean, np.exp(mu + sigma**2 / 2), rtol=0.02)
    np.testing.assert_allclose(std, mean * np.sqrt(np.expm1(sigma**2)), rtol=0.02)


def test_too_small_a_budget_is_refused_with_the_smallest_that_works(surface_of):
    surface = surface_of(3)
    with pytest.raises(InputError, match=r"1,000 bytes.* 2,176 bytes. Pass --flash 3K"):
        FieldProgram.from_surface(surface, 1000)
    assert len(FieldProgram.from_surface(surface, 2176).blob.data) <= 2176
    with pytest.raises(InputError):
        FieldProgram.from_surface(surface, 2175)


def test_another_value_of_a_constant_input_is_outside(rough):
    constant = replace(rough, points=np.column_stack([rough.points[:, 0], np.full(400, 0.5)]))
    grid = Grid.around(constant)
    _, outside = grid.locate(grid.ticks(np.array([[0.5, 0.5], [0.5, 0.501]])))
    assert outside.tolist() == [False, True]


def test_too_many_inputs_are_refused(surface_of):
    with pytest.raises(InputError, match="at most 24 inputs"):
        FieldProgram.from_surface(surface_of(0, inputs=25), 100_000)


def test_a_mean_reads_no_more_than_export_says(program, runtime):
    opened, most = runtime(program.blob.data, callback=True), 0
    for ticks in program.sites.tolist():
        opened.reads.clear()
        opened.run([Call(layout.MEAN, tuple(ticks))])
        # To confirm a word of all ones, a callback is asked for word 0 and for that word again.
        most = max(most, 4 * (len(opened.reads) - 2 * opened.reads.count(0)))
    assert 300 < most <= program.summary()["worst_query"]["bytes_read"] <= 512


@pytest.mark.parametrize(
    "nodes", [1, 5, np.array([[0.2, 0.2], [0.8, 0.3], [0.5, 0.9], [0.5, 0.9]])]
)
def test_shards_together_answer_as_the_whole_does(program, runtime, nodes):
    shards = program.shards(nodes)
    assert len(shards) == (nodes if isinstance(nodes, int) else len(nodes))
    calls = [call for check in program.checks(600, 0) for call in check.calls]
    answers = [runtime(shard.blob.data).run(calls) for shard in shards]
    for i, whole in enumerate(program.reference(calls)):
        (owner,) = [n for n, own in enumerate(answers) if not own[i].status & ELSEWHERE]
        assert answers[owner][i] == whole
        assert all(own[i].values == (owner,) for own in answers if own is not answers[owner])


def test_a_node_owns_the_place_where_it_stands(program):
    positions = np.random.default_rng(0).random((6, 2))
    for shard, ticks in zip(
        program.shards(positions), program.field.grid.ticks(positions), strict=True
    ):
        assert shard.field.owners(ticks[None]) == -1


def test_each_of_as_many_nodes_as_leaves_gets_one_and_more_are_refused(rough):
    program = FieldProgram.from_surface(rough, 4096)
    leaves = program.summary()["leaves"]
    assert [shard.summary()["leaves"] for shard in program.shards(leaves)] == [1] * leaves
    with pytest.raises(InputError, match=f"from 1 to {leaves}"):
        program.shards(leaves + 1)
