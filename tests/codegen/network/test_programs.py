"""The counts and spacetime engines, from a model to a device."""

import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kriglet import CountModel, InputError, SpaceTimeModel, connect, export, load, verify
from kriglet.codegen.counts.reference import interval
from kriglet.codegen.filter.number import Number
from kriglet.codegen.folder import Export
from kriglet.codegen.network.reference import AFRESH, ASK, LOAD, OBSERVE, RESUME, SAVE, SEAL
from kriglet.codegen.program import OUTSIDE, Call, Target, lower
from kriglet.hil.toolchain import HOST, WARNINGS
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.network.data.ids import split_sensors
from kriglet.trainer.network.data.readings import ColumnRoles
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.learner.layout import DOUBTED
from kriglet.trainer.simulated.counts import planted
from kriglet.trainer.simulated.spacetime import Field
from kriglet.trainer.tables import read_table

COUNTS, FIELD = planted(sensors=8, clusters=2, days=59), Field.draw(5, 0, days=45)
PLACE = "5000,5000"


@pytest.fixture(scope="module", params=["counts", "spacetime"])
def case(request, tmp_path_factory):
    """A model, its export, and a later month of readings with holes."""
    model, truth = {
        "counts": (CountModel(holidays=["2024-04-03"]), COUNTS),
        "spacetime": (SpaceTimeModel("separable", holidays=["2024-04-03"]), FIELD),
    }[request.param]
    table = pd.DataFrame(truth.readings)
    table = table.mask(
        (np.random.default_rng(0).random(table.shape) < 0.1) & (table.columns != "time")
    )
    model.fit(table[:-744], truth.sensors)
    return model, export(model, tmp_path_factory.mktemp("node"), serve=["s0"]), table[-744:]


@pytest.fixture(scope="module")
def month(case):
    """The month's calls, the reference's answers, and each forecast's distance from the float's."""
    _, exported, table = case
    check = exported.program.checks(1, 0, read_table(table))[3]
    answers = exported.program.reference(check.calls)
    return check.calls, answers, check.errors(answers)


def test_a_device_is_bit_for_bit_over_a_month_and_does_not_drift(case, month, emulated):
    (_, exported, _), (calls, answers, errors) = case, month
    with connect(exported, emulated) as device:
        assert device.run(calls) == answers
        if emulated == "qemu":  # Other tests verify on the host.
            assert not verify(exported, device, queries=400).summary["failures"]
    first, *_, last = (np.nanmax(week) for week in np.array_split(errors, 4))
    assert last < 1.5 * first < 1e-3 * exported.program.target_std


def test_the_devices_forecasts_are_within_3_per_cent_of_the_workstations(case, month):
    (model, exported, table), program = case, case[1].program
    node = program.forecast(program.reader.read(table, None, ColumnRoles()), 1, lambda _: month[1])
    own = pd.DataFrame(model.forecast(table)).query("sensor == 's0'")
    assert node["time"].tolist() == own["time"].tolist()
    seen, truth = np.flatnonzero(table["s0"].notna()), table["s0"].dropna().to_numpy()
    assert rmse(truth, node["mean"][seen]) < 1.03 * rmse(truth, own["mean"].to_numpy()[seen])
    assert np.abs(node["high"] - own["high"]).mean() < 0.1 * exported.program.target_std


def test_a_state_resumes_only_as_it_was_sealed(case, month):
    program, (calls, answers, _) = case[1].program, month
    cut = next(at for at in range(60, 99) if calls[at].operation == ASK)
    start, ask = [*calls[:cut], Call(SEAL)], calls[cut]
    assert program.reference([*start, Call(RESUME), ask])[-2:] == [(0, ()), answers[cut]]
    word = program.reference([*start, Call(SAVE, (2,))])[-1].values[0]
    damaged = program.reference([*start, Call(LOAD, (2, word ^ 64)), Call(RESUME), ask])
    assert damaged[-2:] == [(AFRESH, ()), *program.reference([ask])]
    assert damaged[-1] != answers[cut]
    other = replace(program, blob=replace(program.blob, id=1))
    assert (
        other.reference([*start, Call(SAVE, (0,))])[-1]
        != program.reference([*start, Call(SAVE, (0,))])[-1]
    )


def test_a_late_reading_is_ignored_but_a_clock_set_far_back_starts_afresh(case, month):
    program = case[1].program
    now = next(call for call in month[0] if call.operation == OBSERVE)
    hour, year = (
        Call(OBSERVE, (now.values[0] + later, *now.values[1:])) for later in (3600, 2**25)
    )
    assert program.reference([hour, now])[-1].status == OUTSIDE
    assert program.reference([year, now, Call(SAVE, (0,))])[1:] == program.reference(
        [now, Call(SAVE, (0,))]
    )


def test_a_small_budget_drops_neighbours_and_too_small_a_one_is_refused(case):
    model, exported, _ = case
    budget = len(exported.program.blob.data) - 1000 - 8 * exported.summary.get("series_steps", 0)
    assert len(lower(model, Target(budget, ("s0",))).labels) < len(exported.program.labels)
    with pytest.raises(InputError, match=r"smallest budget that it can meet is [\d,]+ bytes"):
        lower(model, Target(500))
    with pytest.raises(InputError, match='no sensor "s77"'):
        lower(model, Target(budget, ("s77",)))


def test_the_example_runs_and_the_header_suits_c_plus_plus(case, need):
    need("g++")
    folder = case[1].path
    includes = [folder / "lib/kriglet/src", folder / "lib/model"]
    sources = [folder / "example.c", folder / "lib/model/model_model.c", *HOST.runtime_objects()]
    program = HOST.with_flags(*WARNINGS).link(sources, includes, folder / "example")
    lines = subprocess.run(
        [program], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[-1].startswith(("counted", "live"))
    assert "\n".join(lines).count("afresh") <= 1
    flags = ["-std=c++11", "-fsyntax-only", *WARNINGS, *(f"-I{path}" for path in includes)]
    subprocess.run(["g++", *flags, "-x", "c++", sources[0]], check=True)


def test_a_devices_predictions_are_the_models(case, caplog):
    model, exported, _ = case
    times = ["2024-03-05 08:00", "2024-04-03 08:00", "2031-01-01 17:00", "2024-03-05 08:00"]
    table = read_table({"time": times, "sensor": ["s0", "s0", "s0", "s1"]})
    node, own = (
        exported.program.predict_table(table, exported.program.reference),
        model.predict(table),
    )
    for name in ("mean", "std"):
        np.testing.assert_allclose(node[name], [*own[name][:3], np.nan], rtol=1e-3)
    assert "no answer for 1 row" in caplog.text


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-6, 0), (1, 1e9)])
def test_the_live_estimate_of_a_place_is_the_smoothers_at_the_last_step(factor, shift):
    table = pd.DataFrame(FIELD.readings)[:100]
    table.iloc[:, 1:] = table.iloc[:, 1:] * factor + shift
    table.iloc[-1, [2, 4]] = np.nan
    model = SpaceTimeModel("separable").fit(table, FIELD.sensors)
    program = lower(model, Target(1 << 16, (PLACE, "s1")))
    schedule = program.schedule(program.reader.read(table, None, ColumnRoles()), 1)
    calls, places = program.calls(replace(schedule, latest=np.arange(101)))
    answers = program.reference(calls)
    # A sensor's live estimate is not the smoother's: it is the forecaster's, 0 steps ahead.
    whole = Schedule.of(program.reader.read(table, None, ColumnRoles()), 1)
    sensor = model.network().forecast_schedule(replace(whole, latest=np.arange(101)))
    place = model.series(PLACE)
    expected = [place["mean"][-1], place["std"][-1]], [sensor.mean[99, 1], sensor.std[99, 1]]
    live = program.decode([answers[at] for at in places[99]])[:, :2]
    np.testing.assert_allclose(live, expected, 0, 2e-3 * factor)
    queries = read_table({"time": table["time"], "x": [5000] * 100, "y": [5000] * 100})
    stored = program.predict_table(queries, program.reference)["mean"]
    np.testing.assert_allclose(stored, model.series(PLACE)["mean"], 0, 2e-3 * factor)


def test_the_devices_count_intervals_are_close_to_the_exact_ones():
    rng = np.random.default_rng(0)
    mean = 10 ** rng.uniform(-3, 5, 400)
    excess = 1e-3 + mean * 10 ** rng.uniform(-4, -0.3, 400)
    found = [
        interval(*map(Number.of, pair))[2:] for pair in np.column_stack([mean, excess]).tolist()
    ]
    peer = stats.nbinom(mean / excess, 1 / (1 + excess))
    misses = np.abs(np.transpose(found) - [peer.ppf(0.025), peer.ppf(0.975)])
    assert not misses[:, mean < 10].any()
    assert (misses <= 1 + 0.03 * peer.std()).all()


def test_fractional_times_and_awkward_names_reach_the_device(tmp_path):
    name, counts = 'a */ "b"\\', COUNTS.readings["s0"][:200]
    table = {"step": np.arange(200) / 4 - 3, name: counts, "int": counts[::-1]}
    exported = export(CountModel(period=24).fit(table), tmp_path, serve=[name, "int"])
    assert verify(exported, "host", queries=200, data=pd.DataFrame(table)[:50]).passed


def judged(program, model, table=None):
    trial = program.trial(model, 1000, 0, table)
    return trial.compare(program.reference(trial.calls))


def test_loss_is_small_and_grows_when_the_node_loses_its_neighbours(case):
    model, exported, table = case
    rows = read_table(table[:200])
    assert judged(exported.program, model).loss < 0.05
    whole = judged(exported.program, model, rows)
    assert whole.details["device_rmse"] == pytest.approx(whole.details["trained_rmse"], rel=0.05)
    assert abs(whole.details["coverage_change"]) < 0.02
    starved = lower(model, Target(1200 if model.kind == "counts" else 4000, ("s0",)))
    assert judged(starved, model, rows).loss > whole.loss
    assert "--flash" in starved.remedy()


def test_a_places_loss_is_measured_against_all_the_sensors():
    model = SpaceTimeModel("separable").fit(pd.DataFrame(FIELD.readings)[:100], FIELD.sensors)
    whole, starved = (lower(model, Target(size, (PLACE,))) for size in (1 << 16, 4000))
    assert judged(whole, model).loss < 0.01 < judged(starved, model).loss


@pytest.mark.parametrize("name", ["counts", "spacetime"])
def test_a_released_folder_has_a_loss(name, frozen):
    program = Export.open(frozen / f"export-{name}").program
    found = judged(program, load(frozen / f"{name}.kriglet"))
    assert found.compared > 20
    assert 0 <= found.loss < 0.1


def test_a_wrong_interval_fails_the_check(frozen):
    program = Export.open(frozen / "export-counts").program
    check = program.checks(300, 0)[0]
    right = program.reference(check.calls)
    narrow = [a._replace(values=a.values[:3] + a.values[2:3]) for a in right]
    assert np.nanmax(check.errors(right)) <= check.limit < np.nanmax(check.errors(narrow))


def test_a_node_flags_faults_and_its_forecasts_stay_sound(case, caplog):
    model, exported, table = case
    program, faulty = exported.program, table[:240].ffill().bfill().reset_index(drop=True)
    sound, neighbour = faulty.copy(), program.labels[1]
    faulty.loc[40, "s0"], faulty.loc[60, neighbour] = 65535, 65535
    faulty.loc[100:150, "s0"], faulty.loc[180:, neighbour] = 0, 0
    with connect(exported, "host") as device:
        node, before = (
            program.forecast(program.reader.read(rows, None, ColumnRoles()), 1, device.run)
            for rows in (faulty, sound)
        )
    assert 'sensor "s0" has a glitch of 65535' in caplog.text
    assert f'sensor "{neighbour}" is dead at 0' in caplog.text
    truth, working = sound["s0"].to_numpy(), np.r_[41:100, 153:240]
    errors = [rmse(truth[working], found["mean"][working]) for found in (node, before)]
    assert errors[0] < 1.15 * errors[1]
    assert not node["mean"][115:150].any()
    assert np.mean(node["high"][115:150] > truth[115:150]) > 0.8
    own = pd.DataFrame(model.forecast(faulty)).query("sensor == 's0'")
    np.testing.assert_allclose(node["mean"], own["mean"], atol=1e-3 * program.target_std)


def test_an_outlier_changes_nothing_but_its_fault_state(case, month):
    program, calls = case[1].program, month[0][:200]
    last = next(call for call in reversed(calls) if call.operation == OBSERVE)
    wild = Call(OBSERVE, (*last.values[:2], 2**31, *last.values[3:]))
    saves = [Call(SAVE, (at,)) for at in range(0, program.state_words, 8)]
    before, after = (program.reference([*calls, *more, *saves]) for more in ([], [wild]))
    assert after[len(calls)].status == DOUBTED
    words = [np.concatenate([a.values for a in run[-len(saves) :]]) for run in (before, after)]
    assert np.count_nonzero(words[0] != words[1]) == 1


def test_a_pooled_state_fits_rtc_memory_and_sixteen_sensors_fit_the_node(tmp_path, caplog):
    field = Field.draw(30, 0, days=4)
    model = SpaceTimeModel("separable", forecaster="pooled").fit(field.readings, field.sensors)
    for served, most in (("s0", 1e-3), (PLACE, 0.1)):  # A place's filter holds only 7 neighbours.
        program = lower(model, Target(1 << 18, (served,)))
        assert program.summary()["state_bytes"] <= 512 and judged(program, model).loss < most
    model = SpaceTimeModel("separable").fit(field.readings, field.sensors)
    assert lower(model, Target(1 << 18, ("s0",))).summary()["state_bytes"] <= 2048
    served = [*(f"s{j}" for j in range(14)), PLACE, "100,100"]
    assert verify(export(model, tmp_path, serve=served), "host", queries=300).passed
    assert "does not keep learning" in caplog.text


def test_a_budget_with_no_room_for_the_pooled_regression_gives_version_1_and_a_warning(
    case, caplog
):
    assert case[1].program.blob.version == 3
    assert lower(case[0], Target(5000, ("s0",))).blob.version == 1
    assert "neither judge its readings" in caplog.text


@pytest.mark.parametrize("name", ["counts", "spacetime"])
def test_a_released_model_still_lowers_to_version_1(name, frozen):
    assert lower(load(frozen / f"{name}.kriglet"), Target(1 << 16)).blob.version == 1


def test_serve_takes_a_list_with_commas(case):
    assert lower(case[0], Target(1 << 18, ("s1, s0,", "s2"))).served == ["s1", "s0", "s2"]
    with pytest.raises(InputError, match='no sensor "nowhere"'):
        lower(case[0], Target(1 << 18, ("s1,nowhere",)))
    known = ["Main St, north", "Main St", "north", "park"]
    assert split_sensors("Main St, north", known) == ["Main St, north"]
    assert split_sensors("park, Main St, north,north", known) == ["park", known[0], "north"]
