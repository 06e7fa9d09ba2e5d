"""Dead reckoning, on a simulated tag whose true path is known, and on a seal's."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tracks import TrackModel, reckon
from kriglet.trainer.tracks.reckoning.orientation import field_direction, forward_direction, unit
from kriglet.trainer.units.geo import distance

SITE = {"inclination": 60.0, "declination": 12.0}
MAGNETOMETER = ["mag_x", "mag_y", "mag_z"]


@pytest.fixture
def tag():
    """Ten minutes at 8 Hz of a rolling, diving swimmer, with whole-second stamps and depths at
    1 Hz; and its true metres east, north and up."""
    t = np.arange(4800) / 8
    angles = np.column_stack([t / 40 + np.sin(t / 15), np.sin(t / 11), t / 9])
    attitude, speed = Rotation.from_euler("ZYX", angles), 1.5 + 0.3 * np.sin(t / 90)
    truth = cumulative_trapezoid(speed[:, None] * attitude.apply([1, 0, 0]), t, axis=0, initial=0)
    earth = 50 * np.array(
        [0.5 * np.sin(np.radians(12)), 0.5 * np.cos(np.radians(12)), -(0.75**0.5)]
    )
    strokes = np.outer(np.sin(2 * np.pi * t * 1.9), [0.6, 0, 0.3])
    table = pd.DataFrame(attitude.inv().apply([0, 0, 9.81]) + strokes, columns=["ax", "ay", "az"])
    table[MAGNETOMETER] = attitude.inv().apply(earth) * (1.1, 0.9, 1.0) + (20, -7, 3)
    depth = np.where(t % 1 == 0, 100 - truth[:, 2], np.nan)
    return table.assign(time=np.floor(t), paddle=speed, depth=depth), truth


def miss(path, truth):
    rows = np.rint(8 * path["time"]).astype(int)
    return np.hypot(path["east_m"] - truth[rows, 0], path["north_m"] - truth[rows, 1]).max()


def test_orientation_solves_wahbas_problem_as_scipy_does():
    up, field = unit(np.random.default_rng(0).normal(size=(3, 20, 2))).transpose(2, 0, 1)
    earth = field_direction(-20, -45)
    wanted = [
        Rotation.align_vectors([[0, 0, 1], earth], pair)[0].apply([1, 0, 0])
        for pair in zip(up.T, field.T, strict=True)
    ]
    np.testing.assert_allclose(forward_direction(up, field, earth).T, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "metres"),
    [({"speed_column": "paddle"}, 2), ({"depth_column": "depth"}, 4), ({"speed": 1.5}, 20)],
)
def test_each_speed_rule_finds_the_path_with_no_calibration_given(rule, metres, tag, caplog):
    assert miss(reckon(tag[0], **SITE, **rule), tag[1]) < metres  # of 900 swum
    assert not caplog.text


def test_a_calibration_table_and_flips_set_the_axes(tag):
    table, truth = tag
    table[["mag_y", "ax", "ay", "az"]] *= -1  # a reversed axis, and gravity read downward
    limits = {"channel": MAGNETOMETER, "min": [-35, -38, -47], "max": [75, 52, 53]}
    for given in ({"calibration": limits | {"sign": [1, -1, 1]}}, {"flip": ["mag_y"]}):
        assert miss(reckon(table, **SITE, speed_column="paddle", **given), truth) < 2


def test_axes_that_disagree_get_a_warning(tag, caplog):
    reckon(tag[0], **SITE, speed=1, flip=["mag_y"])
    assert "measured dip" in caplog.text


def test_the_path_stands_still_across_a_gap_and_ignores_a_stray_stamp(tag, caplog):
    table = tag[0][~tag[0]["time"].between(200, 259)].copy()
    table.loc[900, "time"] = 90_000
    path = pd.DataFrame(reckon(table, **SITE, speed=1.5))
    after = path["time"].diff().idxmax()
    assert path["time"][after - 1 : after + 1].tolist() == [199.875, 260]
    assert path["east_m"][after] == path["east_m"][after - 1] and path["time"].max() < 600
    assert "1 gap, of 60 s" in caplog.text and "row 901: left out" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "name one rule"),
        ({"speed": 1, "depth_column": "depth"}, "name one rule"),
        ({"speed": float("nan")}, "--speed must be"),
        ({"speed": 1, "flip": ["depth"]}, "--flip takes"),
        ({"speed": 1, "max_gap": 0.01}, "no two whole samples"),
        ({"speed": 1, "calibration": {"channel": ["ax"], "min": [0], "max": [1]}}, "all three"),
    ],
)
def test_bad_arguments_are_refused(given, message, tag):
    with pytest.raises(InputError, match=message):
        reckon(tag[0], **SITE, **given)


def test_a_spreadsheets_days_are_not_taken_for_seconds(tag):
    days = tag[0]["time"] / 86_400
    wanted, dated = (
        reckon(tag[0].assign(time=t), **SITE, speed=1) for t in (days * 86_400, 40_016 + days)
    )
    assert dated["east_m"][-1] == pytest.approx(wanted["east_m"][-1], abs=0.1)
    with pytest.raises(InputError, match="Give dates or seconds"):
        reckon(tag[0].assign(time=days), **SITE, speed=1)


def test_the_seals_raw_samples_give_a_track_close_to_its_authors(data):
    folder, site = data / "seal_tag", {"inclination": 65.918, "declination": 10.228}
    path = reckon(folder / "rawdata.csv.gz", **site, speed=1.5, flip=["acc_sway"])
    author = pd.read_csv(folder / "georef_1min02.csv")[5:138]

    def apart(method):
        track = TrackModel(method).fit(folder / "gps02.csv", path).predict(author)
        metres = distance(track["latitude"], track["longitude"], author.latitude, author.longitude)
        return np.sqrt(np.mean(metres**2))

    assert apart("blend") < 0.5 * apart("linear")
