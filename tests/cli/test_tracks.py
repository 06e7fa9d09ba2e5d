"""`reckon`, `track` and `potential` from the command line, and their stored models."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from kriglet import figures, load
from kriglet.trainer.simulated.tracks import simulate_trip


@pytest.fixture
def files(tmp_path):
    """A trip across the 180° meridian, with dates."""
    paths = tmp_path / "gps.csv", tmp_path / "path.csv"
    for table, path in zip(simulate_trip(241, 20, start=(60, 179.99)), paths, strict=False):
        dates = pd.Timestamp("2024-03-01", tz="+02:00") + pd.to_timedelta(table["time"], "s")
        pd.DataFrame(table).assign(time=dates).to_csv(path, index=False)
    return paths


def test_a_track_goes_from_tables_to_geojson_and_gpx(cli, files, tmp_path):
    model, out = tmp_path / "m.kriglet", tmp_path / "track.geojson"
    knots = ("--method", "heterogeneous", "--knots", "2024-03-01T12:00+02:00")
    trained = cli(
        "train", "track", files[0], "--dead-reckoning", files[1], *knots, "-o", model, "--json"
    )
    assert trained.json["parameters"]["knots_after_first_fix_s"] == [43_200]
    columns = cli("predict", model, files[1], "-o", out, "--json").json["columns"]
    assert columns == ["latitude", "longitude", "std_east_m", "std_north_m"]
    features = json.loads(out.read_text())["features"]
    assert features[0]["geometry"]["coordinates"] == pytest.approx([179.99, 60], abs=0.02)
    assert cli("predict", model, files[1], "-o", tmp_path / "track.gpx").status == 0
    points = ElementTree.parse(tmp_path / "track.gpx").findall("{*}trk/{*}trkseg/{*}trkpt")
    assert points[0].findtext("{*}time") == "2024-02-29T22:00:00.000Z"
    degrees = [[float(point.get(name)) for name in ("lon", "lat")] for point in points]
    np.testing.assert_allclose(degrees, [f["geometry"]["coordinates"] for f in features], 0, 1e-6)


def test_evaluate_scores_a_method_beside_others(cli, files):
    flags = ("--method", "conventional", "--compare", "linear,crawl", "--leave", "2", "--json")
    rows = cli("evaluate", "track", files[0], "--dead-reckoning", files[1], *flags).json["methods"]
    assert [row["method"] for row in rows] == ["conventional", "linear", "crawl"]
    assert rows[0]["rmse_east_m"] < rows[1]["rmse_east_m"] and "coverage_east" in rows[2]


def test_reckon_heads_where_the_compass_points(cli, tmp_path):
    level = {"ax": 0, "ay": 0, "az": 1, "mx": 0, "my": 25, "mz": -43.3}  # north is to the left
    stamps = pd.date_range("2024-03-01", periods=101, freq="s")
    pd.DataFrame({"time": stamps, **level}).to_csv(tmp_path / "tag.csv", index=False)
    flags = ("--inclination", 60, "--speed", 2, "--every", 10, "-o", tmp_path / "path.csv")
    assert cli("reckon", tmp_path / "tag.csv", *flags, "--json").json["rows"] == 11
    last = pd.read_csv(tmp_path / "path.csv").iloc[-1]
    assert last[:4].tolist() == ["2024-03-01 00:01:40", 200, 0, 90]


def test_a_potential_has_the_same_columns_and_values_on_a_device(cli, frozen, tmp_path):
    pd.DataFrame({"x": [-1.0, 1.0], "y": [0.5, 0.0]}).to_csv(tmp_path / "at.csv", index=False)
    sources = [frozen / "potential.kriglet"], [frozen / "export-potential", "--device", "host"]
    for name, source in zip("ab", sources, strict=True):
        assert not cli(
            "predict", *source, tmp_path / "at.csv", "-o", tmp_path / f"{name}.csv"
        ).status
    model, device = (pd.read_csv(tmp_path / f"{name}.csv") for name in "ab")
    pd.testing.assert_frame_equal(model, device, atol=0.05)


def test_a_potential_is_trained_and_evaluated_from_flags(cli, frozen, tmp_path):
    tracks = load(frozen / "potential.kriglet").simulate(np.tile([[-2, 2], [2, 2]], (10, 1)), 20)
    pd.DataFrame(tracks).to_csv(tmp_path / "t.csv", index=False)
    given = ("potential", tmp_path / "t.csv", "--inputs", "x,y", "--towards", "1,-0.5", "--json")
    assert (
        cli("train", *given, "-o", tmp_path / "m.kriglet").json["attractors"][0]["coefficient"]
        > 0.2
    )
    rows = {row["method"]: row["rmse"] for row in cli("evaluate", *given).json["methods"]}
    assert rows["distance"] < rows["no drift"]


@pytest.mark.parametrize(
    ("kind", "names"), [("track", ["map", "path", "band", "duty"]), ("potential", ["potential"])]
)
def test_figures_are_drawn_from_the_stored_model(kind, names, frozen):
    drawn = figures(load(frozen / f"{kind}.kriglet"))
    assert list(drawn) == names
    assert all(figure.axes[0].has_data() for figure in drawn.values())


def test_the_frozen_models_predict_what_they_did(frozen):
    track = load(frozen / "track.kriglet").predict([40_000.0])
    assert [values[0] for values in track.values()] == pytest.approx(
        [-16.99342382, 179.9685097, 301.2701885, 217.3472715], 1e-8
    )
    drift = load(frozen / "potential.kriglet").predict([[-1.0, 0.5]])
    assert [values[0] for values in drift.values()] == pytest.approx(
        [1.840618063, -0.07048274933, 1.507142072, 1.504525762], 1e-6
    )


def test_a_frozen_study_and_a_frozen_bowl_predict_what_they_did(frozen):
    queries = {"animal": ["seal", "walker"], "time": [20_000.0, 9.0]}
    found = load(frozen / "track-study.kriglet").predict(queries)
    np.testing.assert_allclose(
        list(found.values()),
        [
            [-45.96496974, -46.00009798],
            [51.04472142, 51.00020855],
            [6707.685615, 5.051749455],
            [6510.360469, 5.051749455],
        ],
        1e-9,
    )
    drift = load(frozen / "potential-bowl.kriglet").predict([[1.0, -1.0]])
    assert [values[0] for values in drift.values()] == pytest.approx(
        [-0.38787033, 0.31223787, 1.0167511, 1.0161302], 1e-6
    )
