"""Honest positions: the fixes' errors, the traveller's activity, and what is left out."""

import numpy as np
import pandas as pd
import pytest

from kriglet import InputError, ReadOptions, TrackModel, load, read_table
from kriglet.trainer.simulated.tracks import simulate_argos, simulate_rests, simulate_watch
from kriglet.trainer.tracks.base.fix_errors import FixErrors, find_sources
from kriglet.trainer.tracks.base.geodesy import degrees_moved, displacement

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
    trips = [simulate(seed) for seed in range(2)]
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
    ("columns", "ellipse"),
    [
        (
            {"argos:semi-major": 8, "argos:semi-minor": 2, "argos:orientation": 180},
            [32**0.5, 2**0.5, np.pi],
        ),
        ({"hdop": 2}, [6, 6, np.pi / 2]),
        ({"Accuracy (m)": 2}, [2, 2, np.pi / 2]),
    ],
)
def test_a_loggers_usual_columns_give_each_fixs_deviations(columns, ellipse):
    table = read_table(table_of(walk(3)).assign(**columns))
    assert FixErrors.read(table, find_sources(table, None)).ellipses[0] == pytest.approx(ellipse)


def test_an_ellipse_is_trusted_across_its_length():
    rng, true = np.random.default_rng(0), walk(80)
    bearing = rng.uniform(0, np.pi, 80)
    along = 3000 * rng.normal(size=(80, 1)) * np.column_stack([np.sin(bearing), np.cos(bearing)])
    gps, truth = table_of(true + along, std=30), table_of(true, std=0)[DEGREES].to_numpy()
    gps = gps.assign(smaj=4243, smin=42, eor=np.degrees(bearing))
    errors, std = misses(TrackModel().fit(gps), gps, truth)
    assert rms(errors) < 300 and np.mean(np.abs(errors) < 1.96 * std) > 0.85


def test_a_stated_error_weighs_each_fix():
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(60) < 0.3, 300.0, 4.0)
    gps = table_of(walk(60) / 10 + sizes[:, None] * rng.normal(size=(60, 2)), std=0)
    model = TrackModel(error="doubt").fit(gps.assign(doubt=sizes))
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
    assert TrackModel("linear").fit(table_of(true)).summary()["doubted"] == 0


@pytest.mark.parametrize(("wait", "stay"), [(1, 3), (60, 70), (600, 10)])
def test_a_return_flight_with_the_logger_off_is_believed(wait, stay):
    gps = table_of(walk(300) * wait / 400, wait)
    gps.loc[150 : 149 + stay, "latitude"] -= 12
    gps["time"] += 7200 * np.searchsorted([150, 150 + stay], np.arange(300), "right")
    assert TrackModel("linear").fit(gps).summary()["doubted"] == 0


@pytest.mark.parametrize("max_speed", [None, 10])
@pytest.mark.parametrize(("length", "scatter"), [(1, 0), (5, 0), (40, 0), (6, 1)])
def test_a_wild_run_of_any_length_is_not_followed_and_is_named(length, scatter, max_speed, caplog):
    gps = table_of(walk(150))
    gps.loc[50 : 49 + length, "latitude"] += 3 + scatter * (-1) ** np.arange(length)
    summary = TrackModel("linear", max_speed=max_speed).fit(gps).summary()
    assert (summary["fixes"], summary["doubted"]) == (
        (150 - length, 0) if max_speed else (150, length)
    )
    assert summary["distance_m"] < 60_000
    assert f"rows 51{f'-{50 + length}' if length > 1 else ''})" in caplog.text


@pytest.fixture(scope="module")
def spoilt():
    gps = table_of(walk(80))
    gps.loc[[0, 30, 31, 32], "latitude"] += 3
    return gps


def test_the_interval_reaches_a_doubted_fix_and_is_sharp_elsewhere(spoilt, tmp_path):
    TrackModel().fit(spoilt).save(tmp_path / "m.kriglet")
    model, doubted = load(tmp_path / "m.kriglet"), np.isin(range(80), [0, 30, 31, 32])
    errors, std = misses(model, spoilt, spoilt[DEGREES].to_numpy())
    assert (np.abs(errors) < 1.96 * std)[doubted].all() and std[~doubted].max() < 100
    errors, _ = misses(model, spoilt, table_of(walk(80), std=0)[DEGREES].to_numpy())
    assert np.abs(errors).max() < 500


def test_a_score_counts_the_doubted_fixes_and_gives_the_figure_without_them(spoilt):
    result, clean = (
        TrackModel("crawl").evaluate(gps, refits=2, compare=[])
        for gps in (spoilt, spoilt.drop([0, 30, 31, 32]))
    )
    (own,), (other,) = result["methods"], clean["methods"]
    assert (result["fixes"], result["scored"], result["doubted"]) == (80, 78, 4)
    assert own["rmse"] == pytest.approx(334_000 * (4 / 78) ** 0.5, 0.02)
    assert own["rmse_undoubted"] == pytest.approx(other["rmse"], 0.05)
    assert "rmse_undoubted" not in other


def test_keep_outliers_believes_every_fix_with_a_gaussian_error(spoilt, tmp_path):
    gps = spoilt.assign(visible=np.arange(80) != 9)
    TrackModel(keep_outliers=True, gps_std=8).fit(gps).save(tmp_path / "m.kriglet")
    model = load(tmp_path / "m.kriglet")
    assert (model.summary()["fixes"], model.summary()["doubted"]) == (80, 0)
    assert model.summary()["parameters"]["error_freedom"] is None
    assert np.abs(misses(model, gps, gps[DEGREES].to_numpy())[0]).max() < 50


def test_zero_zero_is_no_fix_however_common_unless_the_track_passes_there(caplog):
    gps = table_of(walk(50))
    gps.loc[:29, DEGREES] = 0
    assert TrackModel("linear").fit(gps).summary()["distance_m"] == pytest.approx(7600, 0.02)
    assert "taken as no fix (30 rows)" in caplog.text
    assert TrackModel("linear", keep_outliers=True).fit(gps).summary()["fixes"] == 50
    gps[DEGREES] = np.outer(range(50), [1e-3, 0])
    assert TrackModel("linear").fit(gps).summary()["fixes"] == 50


@pytest.mark.parametrize(("rows", "weeks"), [(slice(3), -1024), (slice(47, 50), 1024)])
def test_a_week_rollover_is_named_with_a_condition_that_removes_it(rows, weeks, caplog):
    seconds = 1.7e9 + 600 * np.arange(50)
    seconds[rows] += weeks * 7 * 86_400
    gps = table_of(walk(50)).assign(time=seconds.astype("M8[s]"))
    TrackModel("linear").fit(gps)
    options = ReadOptions(where=caplog.text.split('--where "')[1].split('"')[0])
    assert "19.6 years" in caplog.text
    assert TrackModel("linear").fit(gps, options=options).summary()["fixes"] == 47


def test_a_frozen_track_with_doubted_fixes_predicts_what_it_did(frozen):
    found = load(frozen / "track-doubted.kriglet").predict([3000.0, 6000.0])
    expected = [
        [52.00614263, 52.01566787],
        [5.032975262, 5.057339347],
        [21.01759236, 95.81287655],
        [21.02110948, 170340.038],
    ]
    np.testing.assert_allclose(list(found.values()), expected, 1e-7)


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
