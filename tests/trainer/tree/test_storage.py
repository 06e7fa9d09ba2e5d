import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from kriglet.trainer.core.archive import read_archive, write_archive
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import load
from kriglet.trainer.tree import (
    GaussianModelTree,
    GaussianProcess,
    InformativeVectorMachine,
    ProductOfExperts,
)


@pytest.mark.parametrize(
    "model",
    [
        GaussianModelTree(leaf_size=40, tune_regions=True, log=True),
        GaussianModelTree(method="paper", centres=3, leaf_size=30, latitude=1, longitude=0),
        GaussianProcess(size=np.int64(50)),
        InformativeVectorMachine(size=20),
        ProductOfExperts(size=50, weights="robust"),
    ],
    ids=lambda model: model.kind,
)
def test_a_loaded_model_predicts_bit_for_bit(hills, given_prior, model, tmp_path):
    X, y = hills(200)
    model.set_params(**given_prior).fit(X.round(1), y, 0.1 * X[:, 0]).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X, True), model.predict(X, True))
    assert (loaded.summary(), loaded.get_params()) == (model.summary(), model.get_params())


def test_the_file_depends_on_neither_cores_nor_row_order(patchy, tmp_path):
    tree, sample = patchy
    X, y, _ = sample(1500, 0)
    tree.save(tmp_path / "a")
    clone(tree).set_params(n_jobs=7).fit(X[::-1], y[::-1]).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert (tmp_path / "a").stat().st_size < 50 * len(y)
    np.testing.assert_array_equal(load(tmp_path / "a").predict(X, True), tree.predict(X, True))


@pytest.mark.parametrize("name", ["tree", "tree-paper", "gp", "ivm", "poe"])
def test_released_files_still_predict_the_same(frozen, name):
    expected = json.loads((frozen / "tree-expected.json").read_text())
    predicted = load(frozen / f"{name}.kriglet").predict(expected["queries"], return_std=True)
    np.testing.assert_allclose(predicted, expected[name], rtol=1e-9)


def test_arrays_that_do_not_fit_together_are_reported_as_damage(frozen, tmp_path):
    kind, whole = read_archive(frozen / "tree.kriglet")
    for name, array in whole.arrays.items():
        poison = np.full(array.shape, np.nan if array.dtype.kind == "f" else -1)
        for damaged in (array[:-1], poison, array[None]):
            _, record = read_archive(frozen / "tree.kriglet")
            record.arrays[name] = damaged
            write_archive(tmp_path / "model", kind, record)
            with pytest.raises(InputError, match="damaged"):
                load(tmp_path / "model")


def test_a_frozen_model_with_categories_a_period_and_a_skew_gives_its_answers(frozen):
    rows = pd.read_csv(frozen / "tree-categories-expected.csv")
    model, queries = load(frozen / "tree-categories.kriglet"), rows.iloc[:, :-4]
    found = np.c_[(*model.predict(queries, True), *model.predict_interval(queries))]
    np.testing.assert_allclose(found, rows.iloc[:, -4:], rtol=1e-6)


@pytest.mark.parametrize("names", [("x", "y"), ("raw", "warmth")])
def test_a_saved_model_with_dates_drifts_unless_it_is_a_map(hills, given_prior, names, tmp_path):
    (X, y), times = hills(60), pd.date_range("2025-03-01", periods=60, freq="h")
    model = GaussianModelTree(**given_prior).fit(pd.DataFrame(X, columns=names), y, times=times)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (model.surface().drift is None) == (names == ("x", "y"))
    assert (loaded.surface().drift, loaded.summary()) == (model.surface().drift, model.summary())
