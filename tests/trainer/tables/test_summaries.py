"""Summary rows are left out and counted, and data that resemble them stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError

VALUES = np.random.default_rng(0).normal(50, 10, (30, 2)).round(1)
KEYS = {
    "time": list(pd.date_range("2024-05-01", periods=30, freq="h").astype(str)),
    "id": list(map(str, range(101, 131))),
    "site": [f"S{k}" for k in range(30)],
}


def lines(keys, values):
    return [f"{key},{a:.1f},{b:.1f}" for key, (a, b) in zip(keys, values, strict=True)]


def summary(labels, values=VALUES):
    statistics = values.mean(0), values.max(0), values.min(0), [len(values)] * 2, values.sum(0)
    return lines(labels, statistics[: len(labels)])


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize(
    "labels", ["Average,Max,Min,Count,Total", "Meðaltal,Hæst,Lægst,Fjöldi,Alls", "Moyenne", ",,,,"]
)
def test_summaries_at_the_end(read, caplog, key, labels):
    rows = [f"{key},a,b", *lines(KEYS[key], VALUES), "", *summary(labels.split(",")), "Source: us"]
    assert_array_equal(read("\n".join(rows)).complete(["a", "b"])[0], VALUES)
    assert f"{labels.count(',') + 1} of totals or other summaries" in caplog.text


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("label", ["Subtotal", "Daily total", ""])
def test_subtotals_between_blocks_and_a_total_on_top(read, key, label):
    rows = [f"{key},a,b", *lines(["Total"], [VALUES.sum(0)])]
    for block in np.split(np.arange(30), 3):
        rows += lines([*np.array(KEYS[key])[block], label], [*VALUES[block], VALUES[block].sum(0)])
    assert_array_equal(read("\n".join(rows)).complete(["a", "b"])[0], VALUES)


@pytest.mark.parametrize("key", KEYS)
def test_labels_in_the_last_column(read, key):
    rows = [f"{key},a,b", *lines(KEYS[key], VALUES), *summary(["Snitt", "Topp", "Botn", "N", "I"])]
    moved = ["{1},{2},{0}".format(*row.split(",")) for row in rows]
    assert_array_equal(read("\n".join(moved)).complete(["a", "b"])[0], VALUES)


def test_any_label_under_the_times_is_a_summary(read):
    assert len(read("\n".join(["time,a,b", *lines(KEYS["time"], VALUES), "P95,66,67"]))) == 30


def test_a_row_of_sums_with_no_label_at_all(read):
    rows = [line.partition(",")[2] for line in lines(range(31), [*VALUES, VALUES.sum(0)])]
    assert len(read("\n".join(["x,y", *rows]))) == 30


def test_a_total_for_each_time_is_data_if_it_is_asked_for(read):
    text = "day,class,n\n" + "".join(
        f"2024-05-0{d},car,{d}\n2024-05-0{d},bus,7\n2024-05-0{d},Total,{d + 7}\n" for d in (1, 2, 3)
    )
    assert read(text).codes("class")[0] == ["car", "bus"]
    assert_array_equal(read(text, where="class=Total").numbers("n"), [8, 9, 10])


@pytest.mark.parametrize("name", ["Max", "Total Garage", "Mean Lane", "S30", ""])
@pytest.mark.parametrize("place", [3, 29])
def test_names_that_are_no_summaries(read, name, place):
    keys = [name if k == place else key for k, key in enumerate(KEYS["site"])]
    assert len(read("\n".join(["site,a,b", *lines(keys, VALUES)]))) == 30


@pytest.mark.parametrize("name", ["Max", "Total Garage", "High St N of Mean St"])
def test_a_name_whose_small_count_is_the_largest_so_far(read, name):
    rows = [f"{name if k == 9 else f'S{k}'},{min(k, 9) % 4 + 2 * (k == 9)}" for k in range(12)]
    assert len(read("\n".join(["site,n", *rows]))) == 12


@pytest.mark.parametrize("key", ["site,", ""])
def test_small_counts_are_never_taken_for_summaries(read, key):
    rng = np.random.default_rng(0)
    for _ in range(60):
        counts = rng.poisson(rng.choice([0.2, 2, 20]), (rng.integers(3, 15), 2))
        counts = np.sort(counts, axis=0) if rng.random() < 0.5 else counts
        rows = [f"{f'S{k},' * bool(key)}{a},{b}" for k, (a, b) in enumerate(counts)]
        assert len(read("\n".join([f"{key}a,b", *rows]))) == len(counts)


@pytest.mark.parametrize(("key", "place"), [("time", 10), ("x", 10), ("x", 29)])
def test_a_stray_word_stays_an_error(read, key, place):
    keys = ["oops" if k == place else text for k, text in enumerate(KEYS.get(key, KEYS["id"]))]
    with pytest.raises(InputError, match=f'row {place + 2}, column "{key}": "oops"'):
        read("\n".join([f"{key},a,b", *lines(keys, VALUES)])).numbers(key)
