"""A regressor that corrects its drift: in floats, in the reference, in C and in a sketch."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kriglet
from kriglet.codegen.folder import Export
from kriglet.codegen.regressor import drift
from kriglet.hil.toolchain import HOST
from kriglet.trainer.surfaces.drift import DAY, HEAD_START, START, Drift, DriftFilter

ROOT = Path(__file__).parents[1]
INPUTS, TRAINED = ["raw", "humidity"], 14 * 24


def sensor(hours, seed=0, walk=0.0):
    """Off by about 1 when calibrated. `walk` is the deviation of its drift in a day."""
    rng = np.random.default_rng(seed)
    true, humidity = rng.uniform(10, 50, hours), rng.uniform(40, 90, hours)
    error = rng.normal(0, 1, hours) + np.cumsum(rng.normal(0, walk / 24**0.5, hours))
    time = pd.date_range("2025-01-01", periods=hours, freq="h")
    raw = 1.3 * (true + error) + 0.05 * humidity
    return pd.DataFrame({"time": time, "raw": raw, "humidity": humidity, "true": true})


def fit(rows, dated=True):
    model = kriglet.GaussianModelTree(n_jobs=1)
    return model.fit(rows[INPUTS], rows.true, times=rows.time if dated else None)


def learnt(model, rows, seen):
    table = kriglet.read_table(rows.assign(seen=seen))
    return pd.DataFrame(model.predict_table(table, learn="seen"))


def rmse(columns, rows):
    return np.sqrt(np.mean((np.asarray(columns["mean"]) - rows.true.to_numpy()) ** 2))


@pytest.fixture(scope="module")
def model():
    return fit(sensor(TRAINED))


@pytest.fixture(scope="module")
def exported(model, tmp_path_factory):
    return kriglet.export(model, tmp_path_factory.mktemp("drift") / "pm", name="pm", flash="8K")


@pytest.fixture
def later():
    return sensor(TRAINED + 400, seed=1)[TRAINED:].reset_index(drop=True)


def test_the_leader_is_the_posterior_of_a_gaussian_process():
    """With residuals so small that none is weighed down."""
    rng, known = np.random.default_rng(0), Drift(1000, 1e-7, 2.0, 30.0, 40.0)
    ages, means = np.cumsum(rng.integers(3 * DAY, 9 * DAY, 21)), rng.uniform(10, 50, 21)
    residuals, levers = rng.normal(0, 0.01, 20), (means - 30) / 40
    walk = START + 1e-7 * (HEAD_START + np.minimum.outer(ages, ages))
    kernel = 4 * walk * (1 + np.outer(levers, levers) / 2)
    noise = 4 + levers[:-1] ** 2
    noise = np.diag(noise + 3.0**4 / noise / 64)
    weights = np.linalg.solve(kernel[:-1, :-1] + noise, kernel[:-1, -1])
    unit = DriftFilter(known)
    for age, mean, residual in zip(ages, means, residuals, strict=False):
        unit.learn(1000 + age, mean, 3.0, mean + residual)
    mean, std = unit.correct(1000 + ages[-1], means[-1], 3.0)
    assert (mean - means[-1]) * (1 + unit.steady_odds) == pytest.approx(weights @ residuals)
    assert std**2 == pytest.approx(9 + kernel[-1, -1] - weights @ kernel[:-1, -1])


def test_the_rate_is_learnt_from_the_training_times(model):
    assert fit(sensor(TRAINED, walk=0.5)).surface().drift.rate > 30 * model.surface().drift.rate


def test_with_no_reference_only_a_dated_model_widens(model, later):
    rows = pd.concat(
        [later[:1].assign(time=later.time[0] + pd.Timedelta(days=d)) for d in (0, 900)]
    )
    found = learnt(model, rows, np.nan)
    assert found["mean"].tolist() == model.predict(rows[INPUTS]).tolist()
    assert found["std"][1] > 1.03 * found["std"][0]
    assert found.age_days.tolist() == pytest.approx([1 / 24, 900 + 1 / 24])
    undated = fit(sensor(100), dated=False)
    found = learnt(undated, rows, np.nan)
    assert found["std"].tolist() == undated.predict(rows[INPUTS], return_std=True)[1].tolist()
    assert found.age_days.isna().all()


def test_a_model_of_few_dated_rows_widens_at_the_prior_rate(later, tmp_path):
    fit(sensor(21)).save(tmp_path / "few.kriglet")
    model = kriglet.load(tmp_path / "few.kriglet")
    rows = later[:1].assign(time=pd.Timestamp("2026-01-01 20:00"), seen=np.nan)
    found, own = model.predict_table(rows, learn="seen"), model.predict_table(rows)
    assert found["age_days"] == pytest.approx([365]) and found["std"] > 1.2 * own["std"]


def both_ways(model, exported, rows):
    """What the floats and the integer reference learn from `rows.seen`."""
    table, program = kriglet.read_table(rows), exported.program
    found = program.predict_learning(table, program.reference, "seen")
    return learnt(model, rows, rows.seen), pd.DataFrame(found)


@pytest.mark.parametrize("glitch", [400, 65535])
def test_a_reference_at_a_glitched_input_leaves_the_gain_alone(model, exported, later, glitch):
    rows = later[:3].assign(time=later.time[0] + pd.to_timedelta([0, 300, 301], "D"))
    rows = rows.assign(seen=rows.true, raw=[rows.raw[0], glitch, rows.raw[2]])
    for found in both_ways(model, exported, rows):
        assert found.gain[2] == pytest.approx(found.gain[1], abs=0.02)


def test_a_reference_from_an_unset_clock_is_warned_of_and_spoils_nothing(
    model, exported, later, caplog
):
    rows = later.assign(seen=later.true.where(later.index % 20 == 0))
    clean = learnt(model, rows, rows.seen)
    assert not caplog.text
    rows.loc[40, "time"] = pd.Timestamp("1970-01-02")
    for found in both_ways(model, exported, rows):
        assert (found["mean"] - clean["mean"]).abs().max() < 0.3
    assert caplog.text.count("row 41 is dated before the last training row") == 2


@pytest.mark.parametrize("name", ["tree", "dated"])
@pytest.mark.parametrize("wrong", [0, 5, 946_684_800, 1_800_000_000 - DAY, 2**32 - 1])
def test_a_node_withstands_a_clock_that_is_unset_or_jumps(frozen, name, wrong):
    blob, rng = Export.open(frozen / f"export-{name}").program.blob, np.random.default_rng(0)
    means, errors = rng.integers(5e6, 15e6, 30).tolist(), rng.normal(0, 2e6, 30).round().tolist()

    def corrected(times):
        state = drift.FRESH
        for time, mean, error in zip(times, means, errors, strict=True):
            state = drift.answer(blob, (*state, time, mean, 2 * 10**6, mean + int(error))).values[
                5:
            ]
        return np.array(drift.answer(blob, (*state, times[-1], 15 * 10**6, 2 * 10**6)).values[:2])

    times = list(range(1_800_000_000, 1_800_000_000 + 30 * DAY, DAY))
    right = corrected(times)
    times[15:17] = wrong, wrong
    near = 2e4 if wrong < 10**9 else 1e6  # in ticks; the deviation is 2e6
    assert np.abs(corrected(times) - right).max() < near


def test_two_opening_readings_of_999_are_warned_of_and_not_followed(model, exported, later, caplog):
    rows = later.assign(seen=np.where(later.index < 2, 999, np.nan))
    for found in both_ways(model, exported, rows):
        assert rmse(found, rows) < 1.2
    assert caplog.text.count("2 references (rows 1, 2) are over 6 deviations") == 2


def test_weather_that_looks_like_drift_costs_little():
    """The greatest rate, on a sensor whose errors are independent from week to week."""
    rng, costs = np.random.default_rng(0), []
    for _ in range(20):
        unit = DriftFilter(Drift(1, 2**-5 / DAY, 1.0, 0.0, 3.0))
        for week, (mean, error) in enumerate(rng.normal(0, 1, (30, 2)), 1):
            costs.append((unit.correct(7 * DAY * week, mean, 1)[0] - mean) ** 2)
            unit.learn(7 * DAY * week, mean, 1, mean + error)
    assert np.sqrt(1 + np.mean(costs)) < 1.05


def test_learning_costs_a_steady_sensor_little(model):
    rows = sensor(TRAINED + 8760, seed=2)[TRAINED:]
    found = learnt(model, rows, rows.true.where(rows.index % 168 == 0))
    assert rmse(found, rows) < 1.03 * rmse({"mean": model.predict(rows[INPUTS])}, rows)


@pytest.mark.parametrize("row", [0, 200])
@pytest.mark.parametrize("wild", [-200, 60, 999, 1e30])
def test_one_wild_reference_does_little_harm(model, later, row, wild):
    seen = later.true.where(later.index % 20 == 0)
    clean = learnt(model, later, seen)
    seen[row] = wild
    assert (learnt(model, later, seen)["mean"] - clean["mean"]).abs().max() < 0.3


def test_references_that_agree_are_followed_and_others_are_not(model, later):
    seen = later.true.where(later.index < 50)
    seen[50:53] = later.true[50:53] + 15
    found = learnt(model, later, seen)["mean"] - later.true
    assert abs(found[52]) < 3 and found[53:].mean() == pytest.approx(15, abs=2)
    seen[50:53] = [400, -90, 999]
    assert rmse(learnt(model, later, seen), later) < 1.2


@pytest.mark.parametrize(("offset", "gain"), [(8, 1), (0, 1.3), (-4, 0.8)])
def test_two_readings_trim_a_new_unit(model, later, offset, gain):
    rows = later.assign(raw=offset + gain * later.raw)
    before = rmse(learnt(model, rows, np.nan), rows)
    found = learnt(model, rows, rows.true.where(rows.index < 2))
    assert rmse(found[2:], rows[2:]) < 0.4 * before


@pytest.mark.parametrize(("offset", "gain"), [(0, 2), (2, 1.3), (0, 0.5), (12, 1.3)])
@pytest.mark.parametrize("means", [(4.4, 15), (15, 4.4)])
def test_two_readings_trim_a_noisy_unit_though_one_is_near(offset, gain, means):
    unit = DriftFilter(Drift(1, 2**-5 / DAY, 2.9, 6.7, 9.4))  # an NO₂ sensor's
    for hour, mean in enumerate(means, 1):
        unit.learn(3600 * hour, mean, 3, offset + gain * mean)
    asked = np.array([4.4, 8, 15])
    wanted = offset + gain * asked
    left = unit.offset + unit.gain * asked - wanted
    assert np.linalg.norm(left) < 0.4 * np.linalg.norm(asked - wanted)


def test_a_device_gives_what_the_floats_give(model, exported, later, emulated, cli, tmp_path):
    rows = later.assign(raw=later.raw + 10 * (later.index > 200))
    rows["seen"] = rows.true.where(rows.index % 10 == 0)
    rows.loc[50, "seen"], rows.loc[70, "raw"] = 999, np.nan
    wanted = learnt(model, rows, rows.seen)
    rows.sample(frac=1, random_state=0).to_csv(table := tmp_path / "rows.csv", index=False)
    output = tmp_path / "out.csv"
    done = cli(
        "predict", exported.path, table, "--learn", "seen", "--device", emulated, "-o", output
    )
    assert done.status == 0, done.err
    found = pd.read_csv(output).sort_values("time")
    for name, near in {
        "mean": 0.2,
        "std": 0.05,
        "low": 0.3,
        "gain": 0.01,
        "age_days": 1e-5,
    }.items():
        np.testing.assert_allclose(found[name], wanted[name], atol=near, err_msg=name)


@pytest.mark.parametrize("name", ["tree", "wide", "categories", "dated"])
def test_verify_tries_the_filter_on_any_regressor(frozen, name, need):
    need("gcc")
    summary = kriglet.verify(frozen / f"export-{name}", "host", queries=2000).summary
    assert summary["passed"]
    assert {check["check"]: check for check in summary["checks"]}["drift"]["queries"] >= 100


def test_a_released_blob_learns(frozen):
    program = Export.open(frozen / "export-tree").program
    values = program.field.grid.values(program.sites[:20])
    rows = pd.DataFrame(values, columns=list(program.inputs))
    own = program.predict_table(kriglet.read_table(rows), program.reference)
    true = own["mean"] + 10 * own["std"].mean()
    table = kriglet.read_table(rows.assign(seen=true))
    found = program.predict_learning(table, program.reference, "seen")
    assert (found["mean"][0], found["std"][0]) == (own["mean"][0], own["std"][0])
    assert np.abs(found["mean"] - true)[5:].max() < own["std"].mean()


def test_ten_years_overflow_nothing(exported):
    rows = sensor(3653, seed=3, walk=0.3).assign(time=pd.date_range("2025-02-01", periods=3653))
    with kriglet.connect(exported, "host") as device:
        found = device.predict(exported, rows, learn="true")
    assert np.isfinite(found["std"]).all() and found["std"].max() < 5
    assert rmse({"mean": found["mean"][-500:]}, rows[-500:]) < 1.5


def test_each_node_of_a_fleet_widens_with_age_as_the_whole_does(exported):
    whole = Export.open(exported.path).program
    asked = (*drift.FRESH, 2 * 10**9, 30 * 10**6, 10**6)
    aged = drift.answer(whole.blob, asked)
    assert aged.values[1] > 1.1 * asked[-1]
    assert [drift.answer(part.blob, asked) for part in whole.shards(2)] == [aged] * 2


def test_the_state_of_another_model_counts_as_fresh(exported, frozen):
    other = Export.open(frozen / "export-dated").program.blob
    state = drift.answer(other, (*drift.FRESH, 2 * 10**9, 1000, 100, 1100)).values[5:]
    blob, asked = exported.program.blob, (2 * 10**9, 1000, 100)
    assert any(state)
    assert drift.answer(blob, (*state, *asked)) == drift.answer(blob, (*drift.FRESH, *asked))


@pytest.mark.parametrize(
    ("name", "flags", "text"),
    [
        ("counts", ["--learn", "true"], "only a regressor"),
        ("tree", ["--learn", "true", "--latent"], "--latent"),
        ("tree", ["--time", "time"], "--learn"),
    ],
)
def test_what_cannot_learn_is_refused(frozen, cli, tmp_path, name, flags, text):
    sensor(5).to_csv(table := tmp_path / "rows.csv", index=False)
    done = cli("predict", frozen / f"{name}.kriglet", table, *flags)
    assert done.status == 2 and text in done.err


SKETCH = r"""
#include <stdio.h>
#include "pm_node.h"

static unsigned long clock_ms;
extern "C" unsigned long millis() { return clock_ms; }
extern "C" unsigned long micros() { return 0; }
uint8_t EspClass::getCpuFreqMHz() { return 80; }
uint32_t EspClass::getCycleCount() { return 0; }
uint32_t EspClass::getFreeContStack() { return 0; }
struct Silent : Stream {
    int available() override { return 0; }
    int read() override { return -1; }
    size_t write(const uint8_t *, size_t count) override { return count; }
} line;

// The node restarts for every row. It is told the time an hour early, and counts on.
int main()
{
    double time, raw, humidity, seen;
    unsigned char kept[pm_node::state_bytes()] = {};
    while (scanf("%lf %lf %lf %lf", &time, &raw, &humidity, &seen) == 4) {
        pm_node node;
        node.begin(line);
#ifdef LEARNS
        if (!node.restore(kept, sizeof kept) || node.learn(1) != KG_ERROR_ARGUMENT) return 1;
        node.set_time(time - 3600);
        clock_ms += 3600000;
#endif
        kg::Prediction pm = node.predict(raw, humidity);
        printf("%.17g %.17g %.17g %.17g", pm.mean, pm.std, pm.low, pm.high);
#ifdef LEARNS
        printf(" %.17g %.17g %.17g\n", node.offset(), node.gain(), node.age() / 86400);
        node.learn(seen);
        memcpy(kept, node.save(), sizeof kept);
        node.reset();
        if (node.gain() != 1) return 1;
#endif
    }
    return kept[0] * 0;
}
"""


def test_a_sketch_learns_as_predict_does_and_others_link_none_of_it(
    exported, later, need, tmp_path
):
    need("gcc", "g++", "nm")
    lib = exported.path / "lib"
    folders = [lib / "kriglet/src", lib / "kriglet/src/node", lib / "model", lib / "node"]
    flags = ["-ffunction-sections", "-fdata-sections", *(f"-I{folder}" for folder in folders)]
    sources = [path for folder in folders for path in folder.glob("*.c")]
    subprocess.run(["gcc", "-c", *flags, *sources], cwd=tmp_path, check=True)
    (tmp_path / "sketch.cpp").write_text(SKETCH)
    flags += ["-std=gnu++11", "-Wall", "-Wextra", "-Werror", "-DESP8266", "-Wl,--gc-sections"]
    flags += [f"-I{ROOT}/tests/firmware/doubles/arduino", "sketch.cpp", *tmp_path.glob("*.o")]
    for name in ("PLAIN", "LEARNS"):
        subprocess.run(["g++", f"-D{name}", *flags, "-o", name], cwd=tmp_path, check=True)
        symbols = subprocess.check_output(["nm", tmp_path / name], text=True)
        assert ("kg_drift_" in symbols) == (name == "LEARNS") and "kg_filter_" not in symbols

    rows = later[:60].assign(seen=(later.true + 9).where(later.index % 7 == 0))
    given = rows.assign(time=(rows.time - pd.Timestamp(0)).dt.total_seconds())
    text = given[["time", *INPUTS, "seen"]].to_csv(sep=" ", na_rep="nan", header=False, index=False)
    printed = subprocess.check_output([tmp_path / "LEARNS"], input=text, text=True)
    program = exported.program
    wanted = program.predict_learning(kriglet.read_table(rows), program.reference, "seen")
    names = ("mean", "std", "low", "high", "offset", "gain", "age_days")
    found = np.loadtxt(printed.splitlines())
    np.testing.assert_allclose(found, np.column_stack([wanted[name] for name in names]), rtol=1e-12)


RESTORE = r"""
#include <stdio.h>
#include "dated_model.h"
#include "kg_drift.h"

int main(void)
{
    kg_model model;
    kg_drift drift;
    kg_drift_terms terms;
    if (dated_open(&model) || !fread(&drift, sizeof drift, 1, stdin)) return 1;
    if (kg_drift_report(&model, &drift, &terms)) return 1;
    printf("%f %f %u", terms.offset / 1e6, (double)terms.gain / KG_DRIFT_ONE, terms.since);
}
"""


def test_a_stored_correction_still_opens(frozen, need, tmp_path):
    """The sample learnt reference = 3 + 1.2 × mean, daily for 60 days from the time 1.75e9."""
    need("gcc")
    (tmp_path / "main.c").write_text(RESTORE)
    folders = [ROOT / "firmware/library/src", frozen / "export-dated/lib/model"]
    parts = [tmp_path / "main.c", *folders[1].glob("*.c"), *HOST.runtime_objects()]
    HOST.link(parts, folders, tmp_path / "main")
    record = (frozen / "esphome-correction.bin").read_bytes()
    offset, gain, since = map(
        float, subprocess.check_output(tmp_path / "main", input=record).split()
    )
    assert (offset, gain) == pytest.approx((3, 1.2), rel=0.02)
    assert since == 1_750_000_000 + 60 * DAY
