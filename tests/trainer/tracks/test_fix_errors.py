"""Honest positions: the fixes' errors, the traveller's activity, and what is left out."""

import numpy as np
import pandas as pd
import pytest

from kriglet import InputError, TrackModel, load
from kriglet.trainer.simulated.tracks import simulate_argos, simulate_rests, simulate_watch
from kriglet.trainer.tracks.ground import degrees_moved, displacement

DEGREES = ["latitude", "longitude"]


def misses(model, gps, truth):
    """The errors of the true positions at the fixes, and their stated deviations."""
    found = pd.DataFrame(model.predict(gps["time"], latent=True))
    return displacement(found[DEGREES].to_numpy(), truth), found.iloc[:, 2:].to_numpy()


def rms(errors):
    return np.sqrt((errors**2).sum(axis=1).mean())


def table_of(metres, wait=600.0, std=8.0):
    metres = metres + std * np.random.default_rng(0).normal(size=metres.shape)
    degrees = np.array([52, 5]) + degrees_moved(np.full(len(metres), 52.0), metres)
    return pd.DataFrame(degrees, columns=DEGREES).assign(time=wait * np.arange(len(metres)))


def walk(count):
    steps = 400 * np.exp(0.3j * np.random.default_rng(1).normal(size=count).cumsum())
    return np.column_stack([steps.real, steps.imag]).cumsum(axis=0)


def resting(seed):
    gps, _, truth = simulate_rests(seed, fixes=150)
    return gps, truth[::10]


@pytest.mark.parametrize(
    "simulate",
    [
        lambda seed: simulate_argos(seed, 150),
        lambda seed: simulate_argos(seed, 150, classes=False),
        lambda seed: simulate_watch(seed, 300),
        resting,
    ],
    ids=["argos", "argos without classes", "dense GPS", "long rests"],
)
def test_intervals_hold_the_true_position(simulate):
    trips = [simulate(seed) for seed in range(3)]
    found = [misses(TrackModel().fit(gps), gps, truth) for gps, truth in trips]
    errors, std = np.concatenate(found, axis=1)
    assert 0.88 <= np.mean(np.abs(errors) < 1.96 * std) <= 0.99


def test_classes_sharpen_an_argos_track_and_set_a_new_fixs_deviation(tmp_path):
    gps, truth = simulate_argos(0, 150)
    TrackModel().fit(gps).save(tmp_path / "m.kriglet")
    model, blind = load(tmp_path / "m.kriglet"), TrackModel(error="none").fit(gps)
    raw = rms(displacement(pd.DataFrame(gps)[DEGREES].to_numpy(), truth))
    assert rms(misses(model, gps, truth)[0]) < rms(misses(blind, gps, truth)[0]) < 0.4 * raw
    good, poor = model.predict({"time": gps["time"][[70, 70]], "lc": ["3", "B"]})["std_east_m"]
    assert poor > 2 * good


@pytest.mark.parametrize(
    "names",
    [("smaj", "smin", "eor"), ("argos:semi-major", "argos:semi-minor", "argos:orientation")],
)
def test_an_ellipse_is_trusted_across_its_length(names):
    rng, true = np.random.default_rng(0), walk(80)
    bearing = rng.uniform(0, np.pi, 80)
    along = 3000 * rng.normal(size=(80, 1)) * np.column_stack([np.sin(bearing), np.cos(bearing)])
    gps, truth = table_of(true + along, std=30), table_of(true, std=0)[DEGREES].to_numpy()
    gps[list(names)] = np.column_stack([np.full((80, 2), (4243, 42)), np.degrees(bearing)])
    errors, std = misses(TrackModel().fit(gps), gps, truth)
    assert rms(errors) < 300 and np.mean(np.abs(errors) < 1.96 * std) > 0.85


@pytest.mark.parametrize(("column", "unit"), [("hdop", 3), ("Accuracy (m)", 1), ("doubt", 1)])
def test_a_stated_error_weighs_each_fix(column, unit):
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(60) < 0.3, 300.0, 4.0)
    gps = table_of(walk(60) / 10 + sizes[:, None] * rng.normal(size=(60, 2)), std=0)
    gps[column] = sizes / unit
    model = TrackModel(error="doubt" if column == "doubt" else None).fit(gps)
    errors, std = misses(model, gps, table_of(walk(60) / 10, std=0)[DEGREES].to_numpy())
    assert rms(errors) < 15 and np.median(std[sizes > 4]) > 1.5 * np.median(std[sizes == 4])


def test_an_error_column_with_no_error_in_it_is_refused():
    with pytest.raises(InputError, match="holds no error above 0"):
        TrackModel(error="e").fit(table_of(walk(9)).assign(e=0))


def test_an_error_that_cannot_be_told_from_movement_is_wide_and_says_so(caplog):
    true = 500 * np.random.default_rng(2).normal(size=(80, 2)).cumsum(axis=0)
    gps, truth = table_of(true, std=30), table_of(true, std=0)[DEGREES].to_numpy()
    errors, std = misses(TrackModel().fit(gps), gps, truth)
    assert "cannot be told from movement" in caplog.text
    assert rms(errors) < 45 and std.min() > 25
    caplog.clear()
    assert TrackModel(gps_std=30).fit(gps).summary()["gps_std_m"] == pytest.approx(30)
    assert not caplog.text


@pytest.mark.parametrize("flights", [1, 5])
def test_a_nesting_birds_flights_are_kept_and_its_rests_are_sharp(flights):
    true = np.zeros((150, 2))
    for k in range(flights):
        true[20 + 25 * k : 23 + 25 * k] = np.outer([600, 1500, 800], [np.cos(k), np.sin(k)])
    gps, model = table_of(true), TrackModel().fit(table_of(true))
    errors, _ = misses(model, gps, table_of(true, std=0)[DEGREES].to_numpy())
    assert model.summary()["fixes"] == 150 and np.abs(errors).max() < 40
    assert model.summary()["distance_m"] == pytest.approx(3000 * flights, 0.1)
    at_rest, in_flight = model.predict([600 * 8.5, 600 * 21.5], latent=True)["std_east_m"]
    assert at_rest < 8 and in_flight > 80


def test_a_visit_to_another_place_is_not_a_wild_run():
    true = np.zeros((100, 2))
    true[40:50] = 2000
    assert TrackModel("linear").fit(table_of(true)).summary()["fixes"] == 100


@pytest.mark.parametrize("max_speed", [None, 10])
@pytest.mark.parametrize(("length", "scatter"), [(1, 0), (5, 0), (40, 0), (6, 1)])
def test_a_wild_run_of_any_length_is_left_out_and_named(length, scatter, max_speed, caplog):
    gps = table_of(walk(150))
    gps.loc[50 : 49 + length, "latitude"] += 3 + scatter * (-1) ** np.arange(length)
    summary = TrackModel("linear", max_speed=max_speed).fit(gps).summary()
    assert summary["fixes"] == 150 - length and summary["distance_m"] < 60_000
    assert f"rows 51{f'-{50 + length}' if length > 1 else ''})" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_no_step_is_left_that_needs_more_than_the_max_speed(seed):
    true = 300 * np.random.default_rng(seed).standard_cauchy(size=(200, 2)) + walk(200)
    trip = TrackModel("linear", max_speed=2).fit(table_of(true)).track().trip
    speeds = np.hypot(*np.diff(trip.fixes, axis=0).T) / np.diff(trip.times)
    assert speeds.max() <= 2 and len(trip.times) > 100


def test_movebanks_flags_are_respected():
    gps = table_of(walk(20)).assign(visible=True)
    gps["manually-marked-outlier"], gps["algorithm-marked-outlier"] = "", ""
    gps["manually-marked-valid"] = ""
    gps.loc[3, "visible"] = False
    gps.loc[7, "manually-marked-outlier"] = "true"
    gps.loc[[9, 11], "algorithm-marked-outlier"] = gps.loc[11, "manually-marked-valid"] = "TRUE"
    kept = TrackModel("linear").fit(gps).track().trip.times / 600
    assert set(range(20)) - set(kept) == {3, 7, 9}


def test_a_track_across_the_meridian_in_the_southern_ocean_is_not_called_swapped(caplog):
    east = (np.linspace(179.5, 180.5, 10) + 180) % 360 - 180
    TrackModel("linear").fit({"time": 3600.0 * np.arange(10), "lat": [-55] * 10, "lon": east})
    assert not caplog.text
