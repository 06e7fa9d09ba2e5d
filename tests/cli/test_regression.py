import json

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.model import load

QUICK = ("--target", "flow", "--kernel", "matern32")


@pytest.fixture
def counts(tmp_path):
    random = np.random.default_rng(0)
    x, y, hour = random.random((3, 80))
    flow = 500 + 300 * np.sin(5 * x) * y + 10 * random.normal(size=80)
    columns = {"Lat": 51 + y / 10, "Lon": -1 + x / 10, "hour": hour, "flow": flow, "error": 5 * x}
    columns |= {"easting": 470_000 + 7000 * x, "northing": 123_000 + 11_000 * y}
    pd.DataFrame(columns).to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model.kriglet"


@pytest.mark.parametrize("family", ["tree", "gp", "ivm", "poe"])
def test_each_family_trains_predicts_and_evaluates(cli, counts, model, tmp_path, family):
    trained = cli("train", family, counts, *QUICK, "-o", model, "--json").json
    assert (trained["kind"], trained["inputs"], trained["rows"]) == (family, ["Lat", "Lon"], 80)
    assert cli("predict", model, counts, "-o", tmp_path / "out.csv").status == 0
    out = pd.read_csv(tmp_path / "out.csv")
    assert np.abs((out["mean"] - out.flow) / out["std"]).max() < 4
    assert out["std"].median() < 25
    scores = cli("evaluate", family, counts, *QUICK, "--folds", 2, "--json").json["methods"]
    assert min(scores, key=lambda row: row["smse"])["method"] == family


def test_flags_reach_the_model(cli, counts, model):
    flags = "--lat lat --lon lon --inputs hour --log --method paper --centres 3 --leaf-size 20"
    flags += " --seed 4 --noise-variance 0.5 --target-std error --tune-regions --jobs 1"
    assert cli("train", "tree", counts, *QUICK, *flags.split(), "-o", model).status == 0
    loaded = load(model)
    assert loaded.summary()["inputs"] == ["Lat", "Lon", "hour"]
    expected = {"latitude": "Lat", "log": True, "method": "paper", "centres": 3, "leaf_size": 20}
    expected |= {"random_state": 4, "noise_variance": 0.5, "tune_regions": True}
    assert expected.items() <= loaded.get_params().items()


def test_blank_cells_are_counted_and_predicted_as_blank(cli, counts, model, tmp_path):
    table = pd.read_csv(counts)
    table.loc[[3, 4], "flow"] = table.loc[9, "Lat"] = np.nan
    table.to_csv(counts, index=False)
    outcome = cli("train", "tree", counts, *QUICK, "-o", model, "--json")
    assert outcome.json["rows"] == 77
    assert "left out 3 of 80 rows" in outcome.err
    assert "left out 1 of 80" in cli("predict", model, counts, "-o", tmp_path / "out.csv").err
    assert np.flatnonzero(pd.read_csv(tmp_path / "out.csv")["mean"].isna()).tolist() == [9]


def test_projected_positions_become_degrees(cli, counts, model, tmp_path):
    pd.read_csv(counts).drop(columns=["Lat", "Lon"]).to_csv(counts, index=False)
    crs = ("--crs", "EPSG:27700")
    trained = cli("train", "tree", counts, *QUICK, *crs, "-o", model, "--json").json
    assert trained["inputs"] == ["latitude", "longitude"]
    assert np.abs(load(model).locations().points - [51.05, -0.95]).max() < 0.06
    assert cli("predict", model, counts, *crs, "-o", tmp_path / "out.csv").status == 0
    out = pd.read_csv(tmp_path / "out.csv")
    assert np.abs(out["mean"] - out.flow).mean() < 15


def test_the_grid_search_leaves_given_sizes_alone(cli, counts, model):
    arguments = ("ivm", counts, "--target", "flow", "--grid-search", "--size", 30)
    search = cli("evaluate", *arguments, "--json").json["search"]
    assert len(search) == 4
    assert cli("train", *arguments, "-o", model).status == 0
    assert search[0]["parameters"] == {"paper_lengths": load(model).paper_lengths}
    assert load(model).size == 30


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--target flwo", 'Did you mean "flow"'),
        ("--target flow --inputs hour,flow", "named twice"),
        ("--target flow --inputs ,", "--inputs is empty"),
        ("--target Lon --inputs hour --log", "zero or negative in 80 of 80"),
        ("--target flow --inputs hour --target-std Lon", "cannot be negative"),
        ("--target flow --paper-lengths wide", "0.5,2"),
        ("--target flow --lat northing --lon easting", "not a latitude"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(cli, counts, model, flags, cause):
    outcome = cli("train", "tree", counts, *flags.split(), "-o", model)
    assert outcome.status == 2
    assert cause in outcome.err.splitlines()[-1]
    assert not model.exists()


def test_a_table_without_a_position_asks_for_inputs(cli, counts, model):
    pd.read_csv(counts)[["hour", "flow"]].to_csv(counts, index=False)
    outcome = cli("train", "tree", counts, *QUICK, "-o", model)
    assert (outcome.status, "--inputs" in outcome.err) == (2, True)


def test_place_writes_the_chosen_candidates_own_rows(cli, frozen, tmp_path):
    sites = tmp_path / "sites.csv"
    sites.write_text("name,lat,lon\nblank,,\nin town,60.05,10.05\nfar,61,11\nfar too,61.0001,11\n")
    arguments = ("place", frozen / "tree.kriglet", "--count", 2, "--candidates", sites, "-o")
    result = cli(*arguments, tmp_path / "out.csv", "--json").json
    out = pd.read_csv(tmp_path / "out.csv")
    assert list(out) == ["name", "lat", "lon", "rank", "std", "variance_removed"]
    assert out.name[0].startswith("far")
    assert [sensor["site"] for sensor in result["sensors"]] == out[["lat", "lon"]].values.tolist()
    assert cli(*arguments, sites).status == 2


def test_place_writes_geojson_with_longitude_first(cli, frozen, tmp_path):
    out = tmp_path / "out.geojson"
    assert cli("place", frozen / "gp.kriglet", "--count", 3, "-o", out).status == 0
    points = [f["geometry"]["coordinates"] for f in json.loads(out.read_text())["features"]]
    np.testing.assert_allclose(points, [[10.05, 60.05]] * 3, atol=0.05)
    assert cli("place", frozen / "gp.kriglet", "--count", 0).status == 2


def test_categories_and_periods_go_from_a_table_to_a_grid(cli, counts, model, tmp_path):
    table = pd.read_csv(counts).assign(road=["A road", "lane"] * 40, lanes=np.arange(80) % 3)
    table["flow"] += 900 * (table["road"] == "A road") + 200 * (table["lanes"] == 1)
    table.to_csv(counts, index=False)
    flags = ["--inputs", "easting,northing,road,hour", "--categories", "lanes"]
    trained = cli(
        "train", "tree", counts, *QUICK, *flags, "--periodic", "hour=1", "-o", model, "--json"
    ).json
    assert trained["categories"] == {"road": 2, "lanes": 3} and trained["periodic"] == {"hour": 1}

    def mean(*levels):
        where = [part for level in levels for part in ("--where", level)]
        assert cli("predict", model, "--grid", 3, *where, "-o", tmp_path / "grid.csv").status == 0
        return pd.read_csv(tmp_path / "grid.csv")["mean"].mean()

    assert mean("road=A road", "lanes=1") - mean("road=lane", "lanes=2") == pytest.approx(
        1100, rel=0.1
    )
    assert "holds an input" in cli("predict", model, "--grid", 3, "--where", "hour<1").err


def test_holding_out_the_latest_rows_shows_a_drift_that_folds_hide(cli, tmp_path):
    random = np.random.default_rng(0)
    raw, age = random.random(300), np.linspace(0, 1, 300)
    table = pd.DataFrame({"time": pd.date_range("2025-01-01", periods=300), "raw": raw})
    table["true"] = 2 * raw + 0.5 * age**3 + random.normal(0, 0.02, 300)
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "drift.csv", index=False)
    command = (
        "evaluate",
        "tree",
        tmp_path / "drift.csv",
        "--inputs",
        "raw",
        "--target",
        "true",
        "--json",
    )
    blocks, latest = cli(*command, "--folds", 2), cli(*command, "--latest", 25)
    assert blocks.json["by_time"] and "hold only" in blocks.err
    table.drop(columns="time").to_csv(tmp_path / "drift.csv", index=False)
    folds = cli(*command, "--folds", 2)
    assert folds.json["methods"][0]["coverage"] > 0.88 and "drifts" not in folds.err
    assert latest.json["held_out"] == 75 and latest.json["methods"][0]["bias"] < -0.2
    assert "If the sensor drifts" in latest.err
