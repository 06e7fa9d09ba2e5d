"""Categories, inputs that come round, and a direction."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from kriglet import cross_validate, load, place_sensors
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.gp.likelihood import negative_log_likelihood
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.gp.stack import StackParameters
from kriglet.trainer.tree import (
    GaussianModelTree,
    GaussianProcess,
    InformativeVectorMachine,
    Kernel,
    Part,
    ProductOfExperts,
)

TIED = Kernel([Part("matern32", 0.5, 0.4), Part("exponential", 0.8, 2)], (1, 1), (-1, 0))


def rmse(model, X, truth):
    return np.sqrt(np.mean((model.predict(X) - truth) ** 2))


def sensors(rows, count, seed=0):
    """Each has its own zero and gain. The last 500 rows are held out."""
    random = np.random.default_rng(seed)
    x, which = random.random(rows + 500), random.integers(count, size=rows + 500)
    zero, gain = random.normal(size=(2, count))
    f = np.sin(4 * x) + zero[which] + 0.3 * gain[which] * x
    X = pd.DataFrame({"sensor": [f"s{n}" for n in which], "raw": x})
    return X[:rows], f[:rows] + random.normal(0, 0.02, rows), X[rows:], f[rows:]


def test_a_kernel_with_ties_gives_the_dense_posterior():
    X, y, queries, _ = sensors(60, 4)
    X.loc[:4, "sensor"], queries = None, queries[:30].replace("s0", "new")

    def covariance(a, b):
        r = cdist(a[["raw"]], b[["raw"]])
        same = (a["sensor"].to_numpy()[:, None] == b["sensor"].to_numpy()) & a[
            ["sensor"]
        ].notna().to_numpy()
        return 0.5 * (1 + 3**0.5 * r / 0.4) * np.exp(-(3**0.5) * r / 0.4) + 0.8 * same * np.exp(
            -r / 2
        )

    gram, cross = covariance(X, X), covariance(queries, X)
    np.fill_diagonal(gram, 1.3 + 0.01)
    mean, std = GaussianProcess(kernel=TIED, noise_variance=0.01).fit(X, y).predict(queries, True)
    np.testing.assert_allclose(
        mean, y.mean() + cross @ np.linalg.solve(gram, y - y.mean()), atol=1e-9
    )
    np.testing.assert_allclose(
        std**2, 1.31 - (cross * np.linalg.solve(gram, cross.T).T).sum(axis=1)
    )


@pytest.mark.parametrize("own_scales", [False, True])
def test_the_gradient_with_ties_is_that_of_the_likelihood(own_scales):
    random = np.random.default_rng(0)
    points = np.c_[random.integers(25, size=40) / 9, random.integers(3, size=40)]
    data = merge_rows(points, random.normal(size=40))[0]

    def loss(theta):
        v = np.exp(theta)
        settings = StackParameters(
            ("matern32", "exponential"), v[None, :2], v[None, 2:4], v[4:5], (-1, 0)
        )
        stack = data.at(data.points / [v[5], 1])[np.arange(len(data))[None]]
        return negative_log_likelihood(settings, stack, [[0]], own_scales)

    theta = random.normal(0, 0.5, 6)
    slopes = [(loss(theta + h).value - loss(theta - h).value)[0] / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(loss(theta).gradient[0], slopes, atol=1e-5)


@pytest.mark.parametrize(("rows", "count", "most"), [(200, 3, 0.01), (2400, 300, 0.02)])
def test_a_handful_or_hundreds_of_levels_are_learnt(rows, count, most):
    X, y, queries, truth = sensors(rows, count)
    seen = queries["sensor"].map(X["sensor"].value_counts()).to_numpy() >= 3
    assert rmse(GaussianModelTree().fit(X, y), queries[seen], truth[seen]) < most


def test_categories_alone_give_each_levels_mean():
    random = np.random.default_rng(0)
    a, b = random.integers(400, size=3000), random.integers(3, size=3000)
    f = random.normal(size=400)[a] + 2 * b
    X = pd.DataFrame({"a": a, "b": b})
    assert (
        rmse(GaussianModelTree(categories=["a", "b"]).fit(X, f + random.normal(0, 0.2, 3000)), X, f)
        < 0.12
    )


def test_categories_that_cross_have_an_effect_for_each_combination():
    random = np.random.default_rng(0)
    day, hour, warmth = (
        random.integers(7, size=1500),
        random.integers(12, size=1500),
        random.random(1500),
    )
    f = random.normal(size=(7, 12))[day, hour] + warmth**2
    X = pd.DataFrame({"day": day, "warmth": warmth, "hour": hour})
    model = GaussianModelTree(categories=["day", "hour"])
    assert (
        rmse(model.fit(X[:1000], f[:1000] + random.normal(0, 0.1, 1000)), X[1000:], f[1000:]) < 0.04
    )


@pytest.fixture(scope="module")
def dozen():
    X, y, queries, truth = sensors(400, 12)
    return GaussianModelTree().fit(X, y), X, y, queries, truth


def test_an_unseen_or_blank_level_falls_back_with_a_wider_interval_and_a_remark(dozen, caplog):
    model, X, y, *_ = dozen
    mean, std = model.predict(
        pd.DataFrame({"sensor": ["s1", " S1.", "new", None, ""], "raw": 0.5}), True
    )
    assert mean[0] == mean[1] and mean[2] == mean[3] == mean[4] and std[2] > 10 * std[0]
    assert mean[2] == pytest.approx(y[abs(X["raw"] - 0.5) < 0.1].mean(), abs=0.4)
    assert '"sensor" is blank' in caplog.text and '3 of 5 rows (blank, "new"' in caplog.text


def test_frames_arrays_codes_and_pipelines_give_the_same_model(tmp_path):
    import polars

    X, y, queries, _ = sensors(100, 4)
    expected = (model := GaussianModelTree().fit(X, y)).predict(queries)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").summary() == model.summary()
    np.testing.assert_array_equal(load(tmp_path / "model").predict(queries), expected)
    for convert in (
        np.array,
        polars.from_pandas,
        lambda frame: frame.astype({"sensor": "category"}),
    ):
        found = GaussianModelTree().fit(convert(X), y).predict(convert(queries))
        np.testing.assert_array_equal(found, expected)
    coded, asked = (
        frame.assign(sensor=frame["sensor"].str[1:].astype(int)) for frame in (X, queries)
    )
    found = GaussianModelTree(categories=["sensor"]).fit(coded, y).predict(asked.astype(float))
    np.testing.assert_array_equal(found, expected)
    scaled = ColumnTransformer([("raw", StandardScaler(), ["raw"])], remainder="passthrough")
    found = make_pipeline(scaled, GaussianModelTree()).fit(X, y).predict(queries)
    np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.parametrize("baseline", [GaussianProcess, InformativeVectorMachine, ProductOfExperts])
def test_the_baselines_take_categories(dozen, baseline):
    _, X, y, queries, truth = dozen
    assert rmse(baseline().fit(X, y), queries, truth) < 0.03


def test_evaluation_and_placement_know_the_levels(dozen):
    model, X, y, queries, _ = dozen
    tree, _, linear, flat = cross_validate(GaussianModelTree(), X, y, folds=2)["methods"]
    assert tree["smse"] < 0.01 and linear["smse"] < 0.5 * flat["smse"] and tree["coverage"] > 0.9
    assert (
        place_sensors(model, 2, pd.concat([queries[:20], queries[:1].assign(sensor="new")])).rows[0]
        == 20
    )
    assert set(place_sensors(model, 3).points[:, 0]) <= set(X["sensor"])


def test_the_summary_sets_the_model_beside_simple_ones_and_ranks_the_inputs(dozen):
    _, X, y, *_ = dozen
    summary = GaussianModelTree().fit(X.assign(idle=np.arange(400) % 7), y).summary()
    errors, ranks = summary["leave_one_out"], summary["importance"]
    assert errors["rmse"] == pytest.approx(0.02, rel=0.2) and errors["mean_rmse"] == pytest.approx(
        y.std(), rel=0.01
    )
    assert errors["rmse"] < errors["linear_rmse"] < errors["mean_rmse"]
    assert ranks[-1] == {"input": "idle", "importance": 0}


def test_a_periodic_input_joins_its_ends():
    random = np.random.default_rng(0)
    wind = random.uniform(20, 340, 80)
    y = np.cos(np.radians(wind)) + np.sin(np.radians(3 * wind)) + random.normal(0, 0.02, 80)
    model = GaussianModelTree(periodic={0: 360}).fit(wind[:, None], y)
    mean, std = model.predict([[0], [360], [-720], [359.999]], True)
    np.testing.assert_allclose(mean, 1, atol=0.05)
    assert (
        np.ptp(mean) < 1e-4
        and std[0] < 0.6 * GaussianModelTree().fit(wind[:, None], y).predict([[0]], True)[1][0]
    )


@pytest.mark.parametrize("degrees", [False, True])
def test_the_direction_of_a_streaked_map_is_found(degrees):
    random = np.random.default_rng(0)
    X, across = random.random((900, 2)), np.array([-np.sin(0.6), np.cos(0.6)])
    f = np.sin(40 * X @ across) + np.sin(17 * X @ across + X[:, 0])
    y = f[:300] + random.normal(0, 0.1, 300)
    aligned = np.c_[X @ across, X @ [np.cos(0.6), np.sin(0.6)]]
    best = rmse(GaussianModelTree().fit(aligned[:300], y), aligned[300:], f[300:])
    settings = {"latitude": 0, "longitude": 1} if degrees else {}
    X = X * [0.1, 0.2] + [59.95, 10] if degrees else X
    model = GaussianModelTree(**settings).fit(X[:300], y)
    assert model.summary()["anisotropy"]["degrees"] == pytest.approx(np.degrees(0.6), abs=3)
    assert rmse(model, X[300:], f[300:]) < 1.1 * best


@pytest.mark.parametrize(
    ("settings", "column", "message"),
    [
        ({"categories": ["c"]}, None, "a category must name an input"),
        ({"periodic": {"raw": 0}}, None, "positive number"),
        ({"periodic": {"sensor": 24}}, None, "only one of"),
        ({"paper_lengths": [1]}, None, "parts for 0 categories"),
        ({}, [*range(19), "n/a*"], 'holds numbers, and also "n/a\\*"'),
    ],
)
def test_roles_that_cannot_be_are_refused(settings, column, message):
    X, y, *_ = sensors(20, 2)
    with pytest.raises(InputError, match=message):
        GaussianModelTree(**settings).fit(X.assign(raw=column) if column else X, y)


def test_a_table_gives_columns_by_name_and_rows_by_its_own_places():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"longitude": random.uniform(7, 8, 60), "latitude": random.uniform(48, 49, 60)}
    )
    table["v"] = np.sin(3 * table["longitude"]) + random.normal(0, 0.02, 60)
    table.loc[[2, 5], "v"], table.loc[30, "v"] = np.nan, 50
    model = GaussianModelTree(target="v").fit(table)
    assert model.outliers_.tolist() == [30]
    np.testing.assert_array_equal(
        model.predict(table), model.predict(table[["latitude", "longitude"]])
    )
    unsure = GaussianModelTree(target="v").fit(table, y_std=np.full(60, 0.5))
    assert unsure.predict(table, True)[1].min() > 0.5


@pytest.mark.parametrize(("period", "said"), [("365", "365 days"), ("365d", ""), ("8760h", "")])
def test_a_period_of_dates_is_in_days_unless_it_has_a_unit(period, said, caplog):
    caplog.set_level("INFO")
    days = np.arange(0, 1000, 9)
    table = pd.DataFrame({"date": pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D")})
    table["v"] = np.sin(2 * np.pi * days / 365) + np.random.default_rng(0).normal(
        0, 0.05, len(days)
    )
    model = GaussianModelTree(target="v", inputs="date", periodic={"date": period}).fit(table)
    assert model.summary()["leave_one_out"]["rmse"] < 0.07 and said in caplog.text


def test_a_code_among_angles_is_warned_of(caplog):
    wind = np.r_[np.arange(0, 360, 9), 999, 999]
    GaussianModelTree(periodic={0: 360}).fit(wind[:, None], np.cos(np.radians(wind)))
    assert "--missing 999" in caplog.text
