"""`TrackModel` as a user meets it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import load
from kriglet.trainer.simulated.tracks import simulate_trip
from kriglet.trainer.tracks import TrackModel
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.methods import METHODS
from kriglet.trainer.units.geo import distance

SETTINGS = {"gou": {"splines": (3, 2, 4, 3)}, "downscaling": {"effects": "rw2,ar2"}}


@pytest.fixture
def trip():
    gps, path, truth = simulate_trip(rows=600, fixes=40)
    return pd.DataFrame(gps), pd.DataFrame(path), truth


def degrees(columns):
    return np.column_stack([columns["latitude"], columns["longitude"]])


def error(model, truth):
    return np.sqrt(np.mean(displacement(degrees(model.predict()), truth) ** 2))


@cache
def fitted(method):
    gps, path, _ = simulate_trip(rows=600, fixes=40)
    return TrackModel(method, **SETTINGS.get(method, {})).fit(gps, path)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_follows_the_fixes_and_survives_saving(method, trip, tmp_path):
    (gps, _, truth), model = trip, fitted(method)
    assert np.abs(displacement(degrees(model.predict(gps)), degrees(gps))).max() < 150
    if METHODS[method].needs_path or method in ("blend", "adaptive"):
        assert error(model, truth) < 0.5 * error(fitted("linear"), truth)
    model.save(tmp_path / "m.kriglet")
    again = load(tmp_path / "m.kriglet")
    assert again.summary() == model.summary()
    pd.testing.assert_frame_equal(pd.DataFrame(again.predict()), pd.DataFrame(model.predict()))


def test_the_default_intervals_hold_the_truth(trip):
    truth, model = trip[2], fitted("blend")
    latent, noisy = model.predict(latent=True), model.predict()
    z = displacement(degrees(latent), truth)[:, 0] / latent["std_east_m"]
    assert np.mean(np.abs(z) < 1.96) > 0.9 and z.std() > 0.4
    gap = noisy["std_east_m"] ** 2 - latent["std_east_m"] ** 2
    np.testing.assert_allclose(gap, model.summary()["gps_std_m"] ** 2)


@pytest.mark.parametrize("latitude", [0.0, 60.0])
def test_a_track_across_the_180th_meridian_has_its_true_length(latitude):
    east = (np.linspace(179.5, 180.5, 11) + 180) % 360 - 180
    gps = {"time": 3600.0 * np.arange(11), "latitude": np.full(11, latitude), "longitude": east}
    model = TrackModel().fit(gps)
    wanted = distance(latitude, 179.5, latitude, -179.5)
    assert model.summary()["distance_m"] == pytest.approx(wanted, 1e-3)
    assert model.predict([16200.0, 19800.0])["longitude"] == pytest.approx([179.95, -179.95], 1e-6)


def test_the_meridian_changes_nothing(trip):
    gps, path, _ = trip
    shift = 180 - gps["longitude"].median()
    moved = gps.assign(longitude=(gps["longitude"] + shift + 180) % 360 - 180)
    here, there = (TrackModel("bridge").fit(fixes, path).predict() for fixes in (gps, moved))
    assert np.ptp(there["longitude"]) > 359
    assert np.abs(displacement(degrees(here) + np.array([0, shift]), degrees(there))).max() < 0.1


def test_fixes_outside_the_path_are_left_out_and_times_outside_get_no_position(trip, caplog):
    gps, path, _ = trip
    caplog.set_level("INFO")
    model = TrackModel("bridge", open_end=True).fit(gps, path[100:500])
    inside = gps["time"].between(path["time"][100], path["time"][499])
    assert model.summary()["fixes"] == inside.sum()
    assert f"left out {(~inside).sum()} of the fixes" in caplog.text
    assert np.isnan(model.predict(gps)["latitude"]).tolist() == (~inside).tolist()
    with pytest.raises(InputError, match="Check the dates and zones"):
        TrackModel().fit(gps, path.assign(time=path["time"] + 1e6))


def test_an_open_end_grows_unsure_past_the_last_fix(trip):
    gps, path, _ = trip
    last = [gps["time"][29], path["time"].iloc[-1]]
    pinned, opened = (
        TrackModel("bridge", open_end=end).fit(gps[:30], path).predict(last, latent=True)
        for end in (False, True)
    )
    assert pinned["std_east_m"][0] < 0.1 < opened["std_east_m"][0] < opened["std_east_m"][1] / 10


def test_repeated_times_are_averaged_unless_they_disagree(trip):
    gps, path, _ = trip
    twice = pd.concat([gps.assign(latitude=gps["latitude"] + d) for d in (1e-4, -1e-4)])
    once, merged = (
        TrackModel("conventional").fit(*tables).predict()
        for tables in ((gps, path), (twice[::-1], pd.concat([path, path[5:9]])))
    )
    np.testing.assert_allclose(degrees(merged), degrees(once), rtol=0, atol=1e-9)
    with pytest.raises(InputError, match="has the same time, but lies"):
        TrackModel().fit(pd.concat([gps, gps[7:8].assign(latitude=0.0)]), path)


@pytest.mark.parametrize("rows", [[0], [17], [17, 18], [1], [38], [39], [5, 20]])
def test_wild_fixes_hardly_move_the_track_and_are_named(rows, trip, caplog):
    gps, path, _ = trip
    clean = TrackModel("conventional").fit(gps.drop(rows), path).predict()
    assert not caplog.text
    gps.loc[rows, "latitude"] += 3
    np.testing.assert_array_equal(
        degrees(TrackModel("conventional").fit(gps, path).predict()), degrees(clean)
    )
    assert f"row {rows[0] + 1}: this fix is out of reach" in caplog.text
    assert TrackModel("linear", max_speed=np.inf).fit(gps, path).summary()["fixes"] == 40


@pytest.mark.parametrize("method", ["adaptive", "bridge"])
def test_a_gap_in_the_path_widens_the_band(method):
    gps, path, _ = simulate_trip(rows=2000, fixes=30)
    longest = np.diff(gps["time"]).argmax()
    lost = (path["time"] > gps["time"][longest]) & (path["time"] < gps["time"][longest + 1])
    steps = pd.DataFrame(path).diff().fillna(0)
    steps.loc[lost | np.roll(lost, 1), ["east_m", "north_m"]] = 0
    middle = [gps["time"][longest : longest + 2].mean()]
    whole, broken = (
        TrackModel(method).fit(gps, table).predict(middle)["std_east_m"][0]
        for table in (path, steps.cumsum()[~lost])
    )
    assert broken > 2 * whole


def test_a_mirrored_path_gets_a_warning(trip, caplog):
    gps, path, _ = trip
    TrackModel("linear").fit(gps, path.rename(columns={"east_m": "north_m", "north_m": "east_m"}))
    assert "mirror image" in caplog.text


def test_a_tag_that_never_moves_stays_put():
    times = [0.0, 60.0, 120.0]
    gps = {"time": times, "lat": [10.0] * 3, "lon": [20.0] * 3}
    track = TrackModel().fit(gps, {"time": times, "x": [5.0] * 3, "y": [5.0] * 3}).predict([90.0])
    assert [value[0] for value in track.values()] == pytest.approx([10, 20, 0, 0], abs=0.1)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"method": "spline"}, {}, "not a track method"),
        ({"open_end": True}, {}, "is for --method bridge or heterogeneous"),
        ({"gps_std": -1}, {}, "--gps-std"),
        ({"method": "gou", "splines": (2, 4, 4, 2)}, {}, "--splines"),
        ({"method": "downscaling", "effects": "rw3,rw1"}, {}, "--effects"),
        ({"method": "heterogeneous", "knots": [1e6]}, {}, "between the first and last"),
        ({}, {"latitude": 89.5}, "pole"),
        ({}, {"time": 5.0}, "at 1 time"),
        ({}, {"time": pd.date_range("2020", periods=40)}, "Write both the same way"),
        ({}, {"animal": ["a", "b"] * 20}, '--where "animal=a"'),
    ],
)
def test_bad_input_is_refused_with_its_cause(settings, change, message, trip):
    with pytest.raises(InputError, match=message):
        TrackModel(**settings).fit(trip[0].assign(**change), trip[1])


def test_the_parameters_never_see_the_fixes_that_they_are_scored_on(trip, monkeypatch):
    class Spy(METHODS["linear"]):
        def __init__(self, fitted_on, settings):
            super().__init__(fitted_on, settings)
            self.seen = set(fitted_on.times)

        def posterior(self, rest):
            left_out.extend(missing := set(trip[0]["time"]) - set(rest.times))
            assert not missing & self.seen
            return super().posterior(rest)

    left_out = []
    monkeypatch.setitem(METHODS, "linear", Spy)
    assert TrackModel("linear").evaluate(*trip[:2], compare=[])["scored"] == 38
    assert sorted(left_out) == trip[0]["time"][1:-1].tolist()


def test_the_seal_gives_the_figures_of_the_thesis(data):
    tables = data / "seal_trip" / "gps.csv", data / "seal_trip" / "dead_reckoning.csv"
    result = TrackModel().evaluate(*tables, compare=["linear", "conventional", "bridge"])
    blend, linear, conventional, bridge = (
        (row["rmse_north_m"], row["rmse_east_m"]) for row in result["methods"]
    )
    assert linear == pytest.approx((1160, 1130), abs=10)
    assert conventional == pytest.approx((1250, 1040), abs=10)
    assert bridge == pytest.approx((800, 750), abs=20)
    assert blend[0] <= 800 and blend[1] <= 750
    assert all(0.93 <= result["methods"][3][f"coverage_{a}"] <= 0.985 for a in ("east", "north"))
