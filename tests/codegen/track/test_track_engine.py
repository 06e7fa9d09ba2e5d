"""The tag's filter: floats against the shared Kalman filter, and devices against both."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kriglet import TrackModel, export, load, read_table, verify
from kriglet.codegen.blob import Blob
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Call
from kriglet.codegen.track import probes
from kriglet.codegen.track.reference import (
    DEGREE,
    METRE,
    NO_FIX,
    REFUSED,
    STEP,
    IntegerTrack,
    words_of,
)
from kriglet.hil.toolchain import HOST, WARNINGS
from kriglet.trainer.simulated.tracks import simulate_rests, simulate_trip, simulate_watch
from kriglet.trainer.tracks.base.geodesy import degrees_moved, displacement
from kriglet.trainer.tracks.base.motion import Effect, moving_system
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.tag.duty_cycle import duty_cycles
from kriglet.trainer.tracks.tag.filter import TagFilter, TagModel

TAG = TagModel(gain=0.8, turn=0.1, wander=0.5, current_std=0.2, current_time=3000.0, gps_std=5.0)


@pytest.fixture(scope="module")
def trip():
    return simulate_trip(rows=300, fixes=30, start=(-17.0, 179.95))


@pytest.fixture(scope="module")
def tag(trip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("track") / "tag"
    return export(TrackModel("bridge").fit(*trip[:2]), folder, name="tag"), folder


def corrected(reckoned):
    return TAG.gain * reckoned + TAG.turn * reckoned[:, ::-1] * (1, -1)


def drawn_trip(count):
    """Fixes near the equator from TAG's own model, and the system that they follow."""
    rng = np.random.default_rng(0)
    waits, reckoned = rng.uniform(10, 900, count - 1), rng.normal(0, 200, (count, 2)).cumsum(axis=0)
    effects = [Effect(axis, TAG.current_std, TAG.current_time) for axis in np.eye(2)]
    system = moving_system(waits, effects, np.full(count - 1, TAG.wander**2), TAG.gps_std, 1e5)
    states = [np.zeros(4)]
    for step, noise in zip(system.transition, system.noise, strict=True):
        states.append(step @ states[-1] + np.linalg.cholesky(noise) @ rng.normal(size=4))
    fixes = np.array(states)[:, :2] + corrected(reckoned) + rng.normal(0, 5, (count, 2))
    times = np.append(0, waits.cumsum())
    return Trip(times, degrees_moved(np.zeros(count), fixes), Path(times, reckoned)), system


def test_the_float_filter_is_the_shared_kalman_filter():
    trip, system = drawn_trip(30)
    explained, tag = corrected(trip.reckoned(trip.times)), TagFilter(TAG)
    seen = np.where(np.arange(30)[:, None] % 3 == 0, trip.fixes - explained, np.nan)
    wanted, estimates = system.filter(seen), [tag.fix(trip.degrees[0])]
    for k in range(1, 30):
        estimate = tag.step(np.diff(trip.times)[k - 1], np.diff(trip.path.metres, axis=0)[k - 1])
        estimates.append(estimate if k % 3 else tag.fix(trip.degrees[k]))
    degrees, std = map(np.array, zip(*estimates, strict=True))
    got = displacement(trip.degrees[0], degrees)
    np.testing.assert_allclose(got, wanted.mean[:, :2] + explained, atol=0.01)
    np.testing.assert_allclose(std**2, wanted.covariance[:, 0, 0], 1e-6)


def test_the_filters_parameters_are_recovered():
    fitted = TagModel.fit(drawn_trip(1000)[0], gps_std=5.0)
    assert fitted._asdict() == pytest.approx(TAG._asdict(), 0.3)
    assert (fitted.gain, fitted.turn) == pytest.approx((0.8, 0.1), abs=0.01)


def test_the_first_fit_after_installing_equals_later_ones(frozen, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = "import kriglet, sys; print(kriglet.load(sys.argv[1]).track().tag()[1])"
    command = [sys.executable, "-c", script, frozen / "track.kriglet"]
    compiling, cached = (subprocess.check_output(command) for _ in range(2))
    assert any(tmp_path.rglob("*.nbc")) and compiling == cached and b"gain=" in cached


def test_a_device_matches_the_reference_and_the_float_filter(tag, emulated):
    summary = verify(tag[1], emulated, queries=900).summary
    assert summary["passed"] and summary["mismatches"] == 0 and summary["max_error"] < 0.01
    assert tag[0].program.blob.version == 1
    assert emulated == "host" or summary["max_instructions_per_query"] <= 2000


def test_so_does_a_tag_that_learns(frozen, emulated):
    summary = verify(frozen / "export-track-learning", emulated, queries=900).summary
    assert summary["passed"] and summary["mismatches"] == 0 and summary["max_error"] < 0.01
    assert emulated == "host" or summary["max_instructions_per_query"] <= 3700


def test_the_integers_follow_every_part_of_a_tag_that_learns(tag):
    more = {"gain_std": 0.3, "gain_distance": 900.0, "slip": 2.0, "shared_std": 3.0}
    words = words_of(TAG._replace(**more, liveliness=4.0, most_activity=50.0, distrust=1.0))
    program = replace(tag[0].program, blob=Blob.pack(2, words, version=2))
    for check in program.checks(1500, 0)[:3]:
        assert np.nanmax(check.errors(program.reference(check.calls))) < check.limit


def test_the_deviation_follows_the_activity_and_saves_fixes():
    def trip_of(seed):
        gps, path, _ = simulate_rests(seed, fixes=500, wait=5)
        metres = np.column_stack([path["east_m"], path["north_m"]])
        degrees = np.column_stack([gps["latitude"], gps["longitude"]])
        return Trip(gps["time"], degrees, Path(path["time"], metres))

    model, stds = TagModel.fit(trip_of(0), gps_std=10), []
    for speed in (0, 30):
        tag = TagFilter(model)
        tag.fix(np.zeros(2))
        stds.append(tag.step(60, np.array([60.0 * speed, 0])).std)
    assert stds[0] < 12 and stds[1] > 200
    rows = [row for row in duty_cycles(model, trip_of(1)) if 10 < row["fixes_used"] < 200]
    assert rows and all(row["fixes_used"] <= 0.7 * row["timer_fixes"] for row in rows)


def test_a_tag_is_not_thrown_by_the_glitches_that_training_showed(tmp_path):
    gps = pd.DataFrame(simulate_watch(0, fixes=200).gps).assign(time=lambda t: 300 * t["time"])
    gps.loc[15::20, "latitude"] += 0.0002
    exported = export(TrackModel().fit(gps), tmp_path / "tag", name="tag")
    assert exported.program.tag.distrust and exported.summary["loss"] < 0.25


def test_with_no_reckoning_the_deviation_follows_the_last_fixes():
    model, stds = TrackModel().fit(simulate_rests(0, fixes=120).gps).track().tag()[1], []
    for metres in (0, 900):
        tag = TagFilter(model)
        for k in range(5):
            tag.fix(np.array([k * metres / 111_000, 0]))
            std = tag.step(600, np.zeros(2)).std
        stds.append(std)
    assert stds[1] > 2 * stds[0]


def test_verify_would_notice_a_filter_that_is_slightly_off(tag):
    program = tag[0].program
    check = program.checks(300, 0)[0]
    off = program.tag._replace(gain=program.tag.gain * 1.001)
    answers = list(map(IntegerTrack(words_of(off)).call, check.calls))
    assert np.nanmax(check.errors(answers)) > check.limit


def test_the_loss_shows_a_tag_that_is_worse_than_the_trained_model(tag, trip):
    program, model = tag[0].program, load(tag[1] / "model.kriglet")
    log = pd.DataFrame(trip.dead_reckoning).merge(pd.DataFrame(trip.gps), how="left")
    trial = program.trial(model, 2000, 0, read_table(log))
    astray = program.tag._replace(gain=0.0, gain_std=0.0)
    own, other = (
        trial.compare(list(map(IntegerTrack(words_of(each)).call, trial.calls)))
        for each in (program.tag, astray)
    )
    assert own.compared == 25 and own.loss < 0.5 < other.loss
    assert other.details["device_rmse"] > 2 * other.details["trained_rmse"]


def test_a_forecast_rests_on_the_past_alone(frozen):
    track = load(frozen / "track.kriglet").track()
    trip, time = track.trip, track.trip.times[10:11]
    moved = replace(trip, degrees=trip.degrees + 0.01 * (trip.times >= time)[:, None])
    np.testing.assert_array_equal(track.forecasts(trip, time), track.forecasts(moved, time))


def test_a_folder_of_the_first_release_has_a_loss(frozen):
    program = Export.open(frozen / "export-track").program
    trial = program.trial(load(frozen / "track.kriglet"), 2000, 0)
    assert 0 < trial.compare(program.reference(trial.calls)).loss < 0.5


def test_the_rate_of_the_steps_changes_no_bit():
    def last(parts):
        device, step = IntegerTrack(words_of(TAG)), (10**9, 7 * 10**8, -3 * 10**8)
        device.call(probes.fix_call(np.array([54.0, -168.0])))
        return [device.call(Call(STEP, tuple(v // parts for v in step))) for _ in range(parts)][-1]

    assert last(1) == last(1000)


def test_wild_fixes_are_refused_until_the_third_in_a_row():
    device = IntegerTrack(words_of(TAG))
    assert device.call(Call(STEP, (1, 1, 1))) == (NO_FIX, (0, 0, 20_000_000 * METRE))
    answers = [device.call(probes.fix_call(np.array([north, 0.0]))) for north in (1, 9, 9, 9)]
    assert [answer.status for answer in answers] == [0, REFUSED, REFUSED, 0]
    assert [answer.values[0] // DEGREE for answer in answers] == [1, 1, 1, 9]


def test_fewer_fixes_cost_accuracy(tag):
    rows = tag[0].summary["duty_cycles"]
    assert rows[0]["fixes_used"] == 30 > 2 * rows[-1]["fixes_used"]
    assert rows[0]["rmse_m"] < rows[-1]["rmse_m"]


def test_a_device_replays_a_table_with_its_own_fixes(tag, trip, cli, tmp_path):
    log = pd.DataFrame(trip.dead_reckoning).merge(pd.DataFrame(trip.gps)[1:], how="left")
    log.assign(time=log["time"] + 1e6).to_csv(tmp_path / "log.csv", index=False)
    out = tmp_path / "out.csv"
    assert cli("predict", tag[1], tmp_path / "log.csv", "--device", "host", "-o", out).status == 0
    got, known = pd.read_csv(out), log["time"] >= trip.gps["time"][1]
    assert got["latitude"].notna().tolist() == known.tolist()
    errors = displacement(got[["latitude", "longitude"]].to_numpy(), trip.truth)[known]
    assert np.mean(np.abs(errors[:, 0]) < 2 * got["std_east_m"][known]) > 0.85


def test_the_example_turns_the_gps_on_now_and_then(tag, tmp_path):
    folder = tag[1]
    runtime, model = folder / "lib" / "kriglet" / "src", folder / "lib" / "model"
    sources = [folder / "example.c", model / "tag_model.c", *HOST.runtime_objects(runtime)]
    program = HOST.with_flags(*WARNINGS).link(sources, [runtime, model], tmp_path / "example")
    lines = subprocess.run(
        [program], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[0].startswith("-17.0") and 1 < sum("(fix)" in line for line in lines) < 6
