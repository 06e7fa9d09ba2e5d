"""Each formula against a dense, textbook computation."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal, multivariate_t

from kriglet.trainer.flows import FlowPatterns, prior
from kriglet.trainer.flows.chain import Chain
from kriglet.trainer.flows.exact import ExactFields
from kriglet.trainer.flows.fast.basis import NystromBasis
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.fast.noise import NoiseMap
from kriglet.trainer.flows.fast.online import BasisLearner
from kriglet.trainer.flows.filtering import ForwardFilter, log_student, viterbi
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.gp.kernels import Kernel, Part
from kriglet.trainer.simulated.flows import simulate

KERNEL = Kernel((Part("squared_exponential", 1, 1),), (0.7, 1.3))


def dense(kernel, omega, noise, x, v, queries):
    """The paper's proposition 4.1, with its Kronecker products."""
    inverse = np.linalg.inv(np.kron(kernel(x, x), omega) + noise * np.eye(v.size))
    cross = np.kron(kernel(queries, x), omega)
    own = np.kron(kernel(queries, queries), omega)
    return cross @ inverse @ v.ravel(), own - cross @ inverse @ cross.T


@pytest.mark.parametrize("fixed", [False, True], ids=["growing", "spectral"])
@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.6])
def test_the_exact_evidence_equals_a_dense_gp(fixed, rho):
    random = np.random.default_rng(0)
    sites = np.unique(random.uniform(-2, 2, (12, 2)), axis=0)
    sites = sites[np.lexsort(sites.T)]
    x = [random.permutation(sites) if fixed else random.uniform(-2, 2, (12, 2)) for _ in range(5)]
    v = random.normal(size=(5, 12, 2))
    fields = ExactFields(KERNEL, 1.7, rho, 0.3, sites if fixed else None)
    for t in range(4):
        fields.evidence(x[t], v[t])
        fields.absorb(0)
    omega = 1.7 * np.array([[1, rho], [rho, 1]])
    mean, covariance = dense(KERNEL, omega, 0.3, np.vstack(x[:4]), v[:4], x[4])
    old = multivariate_normal(mean, covariance + 0.3 * np.eye(24))
    new = multivariate_normal(cov=np.kron(KERNEL(x[4], x[4]), omega) + 0.3 * np.eye(24))
    expected = [old.logpdf(v[4].ravel()), new.logpdf(v[4].ravel())]
    assert fields.evidence(x[4], v[4]) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize("fixed", [False, True], ids=["growing", "spectral"])
def test_an_exact_models_fields_equal_a_dense_gp(fixed):
    run, random = simulate(3, patterns=2, frames=12, points=25), np.random.default_rng(0)
    table = run.table
    if fixed:
        time = np.repeat(range(12), 25)
        x = np.tile(random.uniform(-2, 2, (25, 2)), (12, 1))
        v = np.vstack([run.field(k, x[:25]) for k in run.labels]) + random.normal(size=x.shape)
        table = {"time": time, "x": x[:, 0], "y": x[:, 1], "vx": v[:, 0], "vy": v[:, 1]}
    model = FlowPatterns(method="exact", noise=0.9).fit(table)
    about = model.summary()
    assert about["fixed_locations"] == fixed
    kernel, rho = replace(KERNEL, lengths=about["lengths"]), about["correlation"]
    omega = about["signal"] ** 2 * np.array([[1, rho], [rho, 1]])
    x, v = (np.column_stack([table[a], table[b]]) for a, b in (("x", "y"), ("vx", "vy")))
    queries = random.uniform(-3, 3, (9, 2))
    for pattern in range(model.n_patterns_):
        mine = model.labels_[table["time"]] == pattern
        mean, covariance = dense(kernel, omega, 0.81, x[mine], v[mine], queries)
        got, std = model.field(pattern, queries, latent=True)
        assert np.abs(got.ravel() - mean).max() < 1e-8
        assert np.abs(std.ravel() ** 2 - covariance.diagonal()).max() < 1e-8
        assert model.field(pattern, queries)[1] ** 2 == pytest.approx(std**2 + 0.81)


@pytest.mark.parametrize("rho", [-0.7, 0.5])
def test_moment_matching_recovers_the_correlation(rho):
    random = np.random.default_rng(1)
    x = random.uniform(-4, 4, (200, 30, 2))
    roots = np.linalg.cholesky([2 * KERNEL(each, each) + 1e-6 * np.eye(30) for each in x])
    v = roots @ random.normal(size=x.shape) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
    v += random.normal(0, 0.5, v.shape)
    frames = Frames(np.arange(200), np.full(200, 30), np.vstack(x), np.vstack(v), np.arange(6000))
    assert prior.estimate_correlation(frames, KERNEL, 2) == pytest.approx(rho, abs=0.07)
    assert abs(prior.estimate_correlation(frames, KERNEL, 0.01)) < 1


def test_the_priors_slope_is_that_of_its_likelihood():
    random = np.random.default_rng(0)
    x, keys = random.random((2, 3, 10)), random.integers(0, 3, (3, 3, 10))
    squares = (x[..., None] - x[..., None, :]) ** 2
    same = (keys[..., None] == keys[..., None, :]).astype(float)
    logs, y = random.normal(-1, 0.3, 6), random.normal(size=(3, 10, 2))

    def loss(at):
        return prior._negative_log_likelihood(at, squares, same, y)

    assert loss(logs)[1] == pytest.approx(approx_fprime(logs, lambda at: loss(at)[0]), abs=1e-4)


def basis_fields(x, v, labels, design_effect=1.0):
    basis = NystromBasis(KERNEL, np.random.default_rng(1).uniform(-2, 2, (8, 2)))
    parts = [(basis(x[labels == k]), v[labels == k]) for k in range(labels.max() + 1)]
    grams, moments = np.array([f.T @ f for f, _ in parts]), np.array([f.T @ y for f, y in parts])
    scatter, noise = NoiseMap(np.zeros((len(parts), 8, 3))), np.array([0.5, 2.0])
    return BasisFields(
        basis, np.zeros(2), np.eye(2), noise, 2, 3, design_effect, grams, moments, scatter
    )


def test_patterns_about_a_common_field_equal_a_dense_gp():
    random = np.random.default_rng(0)
    x, v, labels = random.uniform(-2, 2, (40, 2)), random.normal(size=(40, 2)), np.arange(40) % 3
    fields = basis_fields(x, v, labels, design_effect=1.5)
    features, queries = fields.basis(x), fields.basis(fields.basis.centres)
    covariance = features @ features.T * (2 + 3 * (labels[:, None] == labels)) + 1.5 * np.eye(40)
    means, variances = fields.at(queries)
    for k in range(3):
        cross = queries @ features.T * (2 + 3 * (labels == k))
        gain = np.linalg.solve(covariance, cross.T).T
        assert means[:, k] == pytest.approx(gain @ v)
        assert variances[:, k] == pytest.approx(5 - (gain * cross).sum(axis=1), abs=1e-6)


@pytest.mark.parametrize("size", [3, 9, 20], ids=["fewer", "one more", "more than the basis"])
def test_the_online_evidence_equals_a_dense_gp(size):
    random = np.random.default_rng(0)
    x, v = random.uniform(-2, 2, (3, size, 2)), random.normal(size=(3, size, 2))
    fields = basis_fields(x[0], v[0], np.zeros(size, int))
    learner = BasisLearner(fields, np.zeros((8, 2)))
    learner.evidence(x[1], v[1])
    learner.absorb(0)

    def marginal(frames):
        features = fields.basis(np.vstack(x[frames]))
        covariance = 3 * features @ features.T + np.eye(len(features))
        pairs = zip(fields.noise, np.vstack(v[frames]).T, strict=True)
        return sum(multivariate_normal(cov=noise * covariance).logpdf(y) for noise, y in pairs)

    expected = [marginal([0, 1, 2]) - marginal([0, 1]), marginal([2])]
    assert learner.evidence(x[2], v[2]) == pytest.approx(expected)


def test_the_chain_counts_the_oracle_as_the_paper_does():
    chain = Chain(alpha=1, gamma=2)
    chain.walk(np.array([0, 0, 0, 1, 0, 1]), np.arange(6) > 0)
    assert chain.moves.tolist() == [[2, 2], [1, 0]]
    assert chain.oracle.tolist() == [3, 1]  # the first frame, and each move's first use
    assert chain.after(0) == pytest.approx(np.array([2 + 3 / 6, 2 + 1 / 6, 2 / 6]) / 5)
    assert chain.matrix().sum(axis=1) == pytest.approx(1)


def test_a_ready_oracle_takes_the_credit_for_a_rare_move():
    chain = Chain(alpha=50)
    chain.walk(np.zeros(4, int), np.arange(4) > 0)
    assert chain.oracle.tolist() == [4]


def test_without_dynamics_the_chain_is_a_chinese_restaurant():
    chain = Chain(alpha=2, dynamics=False)
    chain.walk(np.array([0, 0, 1, 0]), np.ones(4, bool))
    assert chain.matrix() == pytest.approx(np.tile([3 / 6, 1 / 6, 2 / 6], (3, 1)))


def test_a_readings_density_is_students():
    errors, variances = np.random.default_rng(0).normal(size=(5, 2)), np.array([0.3, 4])
    oracle = multivariate_t(shape=np.diag(variances) * 4 / 6, df=6)
    assert log_student(errors, variances, 6) == pytest.approx(oracle.logpdf(errors))


def test_the_filter_and_viterbi_equal_a_sum_over_all_paths():
    random = np.random.default_rng(0)
    start, matrix = random.dirichlet(np.ones(3)), random.dirichlet(np.ones(3), 3)
    evidence, paths = random.normal(0, 2, (5, 3)), np.array(list(product(range(3), repeat=5)))
    weights = (start @ matrix)[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= np.exp(evidence[range(5), paths].sum(axis=1))
    probabilities, sums = ForwardFilter(None, np.eye(2), 4, start, matrix).forward(evidence)
    assert sums.sum() == pytest.approx(np.log(weights.sum()))
    assert probabilities[-1] == pytest.approx(np.bincount(paths[:, -1], weights) / weights.sum())
    path, score = viterbi(evidence, np.arange(5) > 0, start @ matrix, matrix)
    assert path.tolist() == paths[weights.argmax()].tolist()
    assert score == pytest.approx(np.log(weights.max()))
