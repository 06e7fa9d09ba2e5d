"""What `convert` keeps of a model, and what it refuses."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic, WhiteKernel
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

import kriglet
from kriglet.trainer.converted.adapters import original_of
from kriglet.trainer.core.archive import read_archive, write_archive

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform([0.01, 100], [4, 900], (40, 2))
Y = 20 + np.sin(X[:, 0]) + X[:, 1] / 500 + RANDOM.normal(0, 0.1, len(X))
FRAME = pd.DataFrame(X, columns=["dust", "pressure"])
PLAIN = 2.0 * RBF([1.5, 600]) + WhiteKernel(0.02)


def gp(kernel=PLAIN, **settings):
    return GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True, **settings)


def unit_gp():
    return gp(RBF(1.5) + WhiteKernel(0.02))


def wave(x):
    return np.sin(x[:, 0]), np.full(len(x), 0.1)


@pytest.fixture(scope="module")
def fitted():
    return gp().fit(X, Y)


@pytest.fixture(scope="module")
def saved(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("converted") / "model.kriglet"
    kriglet.convert(fitted, inputs="dust, pressure", target="pm").save(path)
    return path


@pytest.mark.parametrize(
    "model, given, metric_from",
    [
        (gp(), None, "kernel"),
        (gp(3 * (Matern([1, 300], nu=0.5) + RBF([4, 1200])) + 1 + WhiteKernel()), None, "kernel"),
        (gp(RBF([1, 300]) + RBF([4, 300]) + WhiteKernel()), None, "answers"),
        (make_pipeline(StandardScaler(), gp(RationalQuadratic() * DotProduct())), None, "answers"),
        (make_pipeline(MinMaxScaler(), make_pipeline(StandardScaler(), unit_gp())), None, "kernel"),
        (make_pipeline(StandardScaler(), PCA(), unit_gp()), None, "answers"),
        (make_pipeline(StandardScaler(), PolynomialFeatures(), BayesianRidge()), FRAME, "answers"),
    ],
)
def test_the_kept_answers_are_the_models_own(model, given, metric_from):
    converted = kriglet.convert(model.fit(FRAME, Y), given)
    assert converted.inputs == ("dust", "pressure")
    assert converted.summary()["metric_from"] == metric_from
    np.testing.assert_allclose(converted.points, np.unique(X, axis=0))
    for queries, *kept in (converted.kept.samples, converted.kept.held_out):
        own = model.predict(pd.DataFrame(queries, columns=FRAME.columns), return_std=True)
        np.testing.assert_allclose(np.hstack(kept), np.column_stack(own), rtol=1e-4)


def test_a_plain_kernel_is_taken_through_a_scaler():
    model = make_pipeline(StandardScaler(), gp(5.0 * Matern([2, 3], nu=2.5))).fit(X, Y)
    own = model[-1].kernel_(model[0].transform(X))
    np.testing.assert_allclose(kriglet.convert(model).kernel(X, X), own)


def test_the_answers_show_which_input_matters_on_what_scale():
    def function(x):
        return np.sin(8 * x[:, 0]) * np.cos(x[:, 1] / 400), 0.1

    fast, slow = kriglet.convert(function, X).kernel.lengths
    assert 1000 < slow / fast < 10_000  # 8 · 400 = 3,200, where the ranges' ratio is 200


def test_wrappers_give_what_they_predict():
    both = np.column_stack([Y, -100 * Y])
    search = GridSearchCV(gp(), {"alpha": [1e-10, 1e-4]}, cv=2).fit(X, Y)
    scaled = TransformedTargetRegressor(gp(), transformer=MinMaxScaler()).fit(X, Y)
    mean, std = gp().fit(X, Y).predict(X + 0.1, return_std=True)
    for model in (search, scaled):
        found = kriglet.convert(model).predict(X + 0.1, return_std=True)
        np.testing.assert_allclose(found, (mean, std), rtol=0.01)
    for model in (gp(), MultiOutputRegressor(gp())):
        converted = kriglet.convert(model.fit(X, both))
        assert converted.outputs == ("y0", "y1")
        found = converted.predict(X + 0.1, return_std=True)
        np.testing.assert_allclose(found, [np.c_[mean, -100 * mean], np.c_[std, 100 * std]])


def test_a_frames_columns_are_taken_by_name():
    shuffled = FRAME.assign(pm=Y)[["pm", "pressure", "dust"]]
    for converted in (
        kriglet.convert(gp().fit(FRAME, Y), shuffled),
        kriglet.convert(gp().fit(X, Y), shuffled, inputs=["dust", "pressure"]),
    ):
        np.testing.assert_array_equal(converted.points, np.unique(X, axis=0))
        np.testing.assert_allclose(converted.predict(shuffled), gp().fit(X, Y).predict(X))


@pytest.mark.parametrize(
    "model, includes",
    [(gp(), True), (gp(RBF([1.5, 600]), alpha=0.02), False), (gp(alpha=0.02), False)],
)
def test_it_says_whether_the_deviation_includes_the_noise(model, includes, caplog):
    assert kriglet.convert(model.fit(X, Y)).summary()["std_includes_noise"] is includes
    assert ("leaves out the noise" in caplog.text) is not includes


def test_a_logarithm_that_fails_just_beyond_the_data_is_asked_at_their_edge(caplog):
    model = make_pipeline(FunctionTransformer(np.log, np.exp), unit_gp()).fit(X, Y)
    for original in (model, lambda x: (np.sqrt(x[:, 0]), 0.1)):
        caplog.clear()
        queries, mean, _ = kriglet.convert(original, X).kept.samples
        assert queries[:, 0].min() < 0 and np.isfinite(mean).all()
        assert "as at the edge" in caplog.text


@pytest.mark.parametrize(
    "make, given, message",
    [
        (lambda: gp().fit(X, Y), X[:, ::-1], "away from the model's own training inputs: x0"),
        (lambda: make_pipeline(StandardScaler(), unit_gp()).fit(X, Y)[-1], X, "inputs: x1 runs"),
        (lambda: lambda x: (np.exp(-x[:, 1]), 0.1), X, "mean of y hardly varies"),
        (lambda: gp().fit(X, Y), np.vstack([X, 3 * X]), None),
        (lambda: gp().fit(X, Y), X[:5], None),
    ],
)
def test_it_warns_of_an_x_that_misses_the_model(make, given, message, caplog):
    kriglet.convert(make(), given)
    assert message in caplog.text if message else not caplog.records


def picking():
    scaler = ColumnTransformer([("numbers", StandardScaler(), list(FRAME))])
    return make_pipeline(scaler, unit_gp()).fit(FRAME.assign(site="a"), Y)


def holed(x):
    return np.where(np.abs(x[:, 0] - 2) < 0.002, np.nan, 1.0), 0.1


REFUSALS = [
    (gp, {}, "not fitted"),
    (lambda: make_pipeline(StandardScaler(), gp()), {}, "not fitted"),
    (lambda: GridSearchCV(gp(), {}), {}, "not fitted"),
    (lambda: GaussianProcessRegressor, {}, "is a class"),
    (lambda: RBF(), {}, "not a model"),
    (lambda: GaussianProcessClassifier(optimizer=None).fit(X, Y > 21), {}, "classifier"),
    (lambda: make_pipeline(StandardScaler(), GaussianProcessClassifier()), {}, "classifier"),
    (lambda: RandomForestRegressor(2).fit(X, Y), {}, "no deviation"),
    (lambda: gp().fit(X, Y).predict, {"X": X[:2]}, "no deviation"),
    (lambda: lambda x: (x[:, 0], 0.0), {"X": X}, "0 everywhere"),
    (lambda: lambda x: (x[:, 0], -x[:, 0]), {"X": X}, "negative deviation at x0="),
    (lambda: lambda x: (x[:, 0], np.eye(len(x))), {"X": X}, "a deviation of shape"),
    (lambda: holed, {"X": X}, r"NaN or infinity at x0=(1\.99|2\.00)"),
    (lambda: lambda x: x[:, 7], {"X": X}, "failed .* IndexError"),
    (lambda: wave, {}, r"convert\(model, X\)"),
    (lambda: make_pipeline(PCA(1), unit_gp()).fit(X, Y), {}, r"convert\(model, X\)"),
    (lambda: unit_gp().fit(RANDOM.random((40, 25)), Y), {}, "25 inputs, .* at most 24"),
    (lambda: gp().fit(X, np.tile(Y, (9, 1)).T), {}, "9 targets, .* at most 8"),
    (lambda: gp().fit(X, Y), {"X": X[:, :1]}, "model's 2 inputs"),
    (lambda: gp().fit(FRAME, Y), {"X": FRAME[["dust"]]}, 'no column "pressure"'),
    (lambda: gp().fit(FRAME, Y), {"inputs": ["pressure", "dust"]}, "another order"),
    (lambda: wave, {"X": np.where(X > 800, np.nan, X)}, "of X has NaN"),
    (lambda: wave, {"X": FRAME.assign(site="a")}, "only numbers"),
    (lambda: wave, {"X": X, "inputs": ["a"]}, "inputs gives 1 name, and the model needs 2"),
    (lambda: wave, {"X": X, "target": "a,b"}, "target gives 2 names, and the model needs 1"),
    (picking, {}, r"convert\(function, X\)"),
    (picking, {"X": FRAME}, r"no column .* convert\(function, X\)"),
    (picking, {"X": FRAME.assign(site="a")}, r"only numbers.* convert\(function, X\)"),
    (lambda: wave, {"X": X, "inputs": "a,b", "target": "a"}, "its own name"),
    (
        lambda: make_pipeline(OneHotEncoder(sparse_output=False), unit_gp()).fit(X.round(), Y),
        {"X": X.round()},
        "OneHotEncoder takes categories",
    ),
    (
        lambda: TransformedTargetRegressor(gp(), func=np.log, inverse_func=np.exp).fit(X, Y),
        {},
        "not linear",
    ),
    (kriglet.GaussianProcess, {}, "kriglet model already"),
    (lambda: "gp.pkl", {}, "cannot convert this str"),
]


@pytest.mark.parametrize("make, arguments, message", REFUSALS)
def test_a_refusal_names_its_cause(make, arguments, message):
    with pytest.raises(kriglet.InputError, match=message):
        kriglet.convert(make(), **arguments)


def test_held_out_queries_are_new_but_for_the_domains_corners(saved):
    kept = kriglet.load(saved).kept
    seen = set(map(tuple, np.vstack([kept.samples.queries, kept.tests.queries])))
    assert len(seen & set(map(tuple, kept.held_out.queries))) <= 4


def test_a_file_interpolates_and_says_how_well(fitted, saved, caplog):
    queries = RANDOM.uniform(X.min(axis=0), X.max(axis=0), (200, 2))
    found = kriglet.load(saved).predict(queries, return_std=True)
    np.testing.assert_allclose(found, fitted.predict(queries, return_std=True), atol=1e-3)
    assert "are interpolated" in caplog.text


def test_a_file_holds_only_json_and_numbers_and_survives_a_round_trip(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {"json", "npy"}
    assert read_archive(saved)[1].version == 3
    kriglet.load(saved).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize("damage", [lambda a: a[:0], lambda a: a[None], lambda a: a * np.nan])
def test_a_damaged_array_is_refused(saved, damage, tmp_path):
    kind, record = read_archive(saved)
    for name, array in dict(record.arrays).items():
        if array.dtype != bool:
            record.arrays[name] = damage(array)
            write_archive(tmp_path / "bad", kind, record)
            with pytest.raises(kriglet.InputError, match="damaged"):
                kriglet.load(tmp_path / "bad")
            record.arrays[name] = array


def test_a_files_interval_surrounds_its_mean_and_beyond_the_domain_is_the_edges(frozen):
    model = kriglet.load(frozen / "export-converted/model.kriglet")
    found = model.predict_table(kriglet.read_table({"x": [1, 7, 70]}))
    np.testing.assert_allclose(found["high"] - found["mean"], 1.96 * found["std"], rtol=1e-3)
    np.testing.assert_allclose(found["mean"] - found["low"], 1.96 * found["std"], rtol=1e-3)
    assert found["mean"][1] == found["mean"][2]


def test_gpys_variance_becomes_a_deviation():
    class StandIn:
        """What the adapter uses of GPy, which `make test` does not install."""

        __module__, likelihood, X = "GPy.models", type("Gaussian", (), {})(), X

        def predict(self, queries):
            return queries[:, :1], np.full((len(queries), 1), 0.04)

    assert original_of(StandIn()).ask(X)[1] == pytest.approx(0.2)
