"""A file of many animals, from the command line."""

import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from kriglet import TrackModel, figures, load
from kriglet.trainer.simulated.tracks import simulate_argos

ID = "individual-local-identifier"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two seals at one time, and a third whose tag failed; the file, and its model."""
    folder, sizes = tmp_path_factory.mktemp("study"), {"Ana": 18, "<b>Bo": 19, "Cy": 2}
    parts = [
        pd.DataFrame(simulate_argos(k, n).gps).assign(**{ID: name})
        for k, (name, n) in enumerate(sizes.items())
    ]
    table = pd.concat(parts).sort_values("time", kind="stable")
    table["time"] = pd.Timestamp("2024-05-01") + pd.to_timedelta(table["time"], "s")
    table.to_csv(folder / "seals.csv", index=False)
    TrackModel(jobs=2).fit(folder / "seals.csv").save(folder / "seals.kriglet")
    return folder / "seals.csv", folder / "seals.kriglet"


def test_each_animal_gets_the_track_that_it_would_alone(study, cli, tmp_path):
    trained = cli("train", "track", study[0], "--jobs", 1, "-o", tmp_path / "m.kriglet", "--json")
    assert {row["id"]: row["fixes"] for row in trained.json["tracks"]} == {"Ana": 18, "<b>Bo": 19}
    assert 'left out "Cy"' in trained.err
    assert (tmp_path / "m.kriglet").read_bytes() == study[1].read_bytes()
    table = pd.read_csv(study[0])
    found, ana = pd.DataFrame(load(study[1]).predict(table)), table[table[ID] == "Ana"]
    alone = pd.DataFrame(TrackModel().fit(ana).predict(ana), ana.index)
    pd.testing.assert_frame_equal(found.loc[ana.index], alone, rtol=1e-4)
    assert found[table[ID] == "Cy"].isna().all(axis=None)


def test_every_gives_regular_tracks(study, cli, tmp_path):
    table = pd.read_csv(io.StringIO(cli("predict", study[1], "--every", "2h").out), parse_dates=[1])
    assert list(table)[:4] == [ID, "time", "latitude", "longitude"] and table.notna().all(axis=None)
    assert set(table.groupby(ID)["time"].diff().dropna()) == {pd.Timedelta("2h")}
    assert (table["time"].dt.hour % 2 == 0).all()
    np.testing.assert_allclose(load(study[1]).predict(every=7200)["latitude"], table["latitude"])
    assert cli("predict", study[1], "--every", "2h", "-o", tmp_path / "t.gpx").status == 0
    tracks = ElementTree.parse(tmp_path / "t.gpx").findall("{*}trk/{*}trkseg")
    assert sorted(map(len, tracks)) == sorted(table[ID].value_counts())


@pytest.mark.parametrize(
    ("every", "message"), [("soon", "such as 30s"), ("0.001ms", "longer step"), ("900d", "shorter")]
)
def test_a_bad_step_is_refused(every, message, study, cli):
    outcome = cli("predict", study[1], "--every", every)
    assert outcome.status == 2 and message in outcome.err


def test_a_query_must_say_which_animal(study, cli, tmp_path):
    (tmp_path / "at.csv").write_text("time\n2024-05-01 05:00\n2024-05-01 06:00\n")
    assert f'Add a column "{ID}"' in cli("predict", study[1], tmp_path / "at.csv").err


def test_evaluate_pools_the_animals_and_shows_each(study, cli):
    result = cli("evaluate", "track", study[0], "--method", "crawl", "--refits", 2, "--json").json
    own = [row["rmse_east_m"] for row in result["tracks"] if row["method"] == "crawl"]
    assert result["scored"] == 33 and min(own) < result["methods"][0]["rmse_east_m"] < max(own)


def test_a_study_has_a_map_of_all_and_of_each(study):
    assert list(figures(load(study[1]))) == ["map", "map_0", "map_1", "duty"]


def test_a_tag_is_for_one_animal(study, cli, tmp_path):
    exported = cli("export", study[1], "--serve", "Ana", "-o", tmp_path / "tag", "--json").json
    assert exported["track"] == "Ana"
    flags = ("--device", "host", "--queries", 200, "--data", study[0], "--json")
    assert cli("verify", tmp_path / "tag", *flags).json["data"]["rows"] == 13
    assert "Ana" in cli("export", study[1], "--serve", "Anna", "-o", tmp_path / "no").err
