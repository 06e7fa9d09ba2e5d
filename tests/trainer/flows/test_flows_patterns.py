"""What `FlowPatterns` learns, and what it does with it."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from kriglet.trainer.core.archive import read_archive, write_archive
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import load
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.simulated.flows import simulate, simulate_pavement
from kriglet.trainer.tables import read_table

EXAMPLES = Path(__file__).parents[3] / "examples"
GRID = np.random.default_rng(0).uniform(-2, 2, (200, 2))


@pytest.fixture(scope="module")
def run():
    return simulate(5, patterns=3, frames=120, points=30, noise=0.7, stay=0.6)


@pytest.fixture(scope="module")
def table(run):
    return pd.DataFrame(run.table)


@pytest.fixture(scope="module")
def model(table):
    return FlowPatterns().fit(table)


def test_the_papers_eight_fields_are_found_without_the_noise():
    runs = [(run, FlowPatterns().fit(run.table)) for run in map(simulate, range(100, 110))]
    assert sum(model.n_patterns_ == 8 for _, model in runs) >= 9
    assert np.median([adjusted_rand_score(r.labels, m.labels_) for r, m in runs]) >= 0.98


def test_fields_noise_and_transitions_are_recovered(run, model):
    true = [run.labels[model.labels_ == k][0] for k in range(3)]
    assert model.summary()["noise"] == pytest.approx([0.7, 0.7], rel=0.07)
    assert model.transition_matrix() == pytest.approx(run.matrix[np.ix_(true, true)], abs=0.2)
    assert model.transition_matrix(3) == pytest.approx(
        np.linalg.matrix_power(model.transition_matrix(), 3)
    )
    for pattern in range(3):
        mean, std = model.field(pattern, GRID, latent=True)
        errors = np.abs(mean - run.field(true[pattern], GRID))
        assert errors.mean() < 0.2
        assert np.mean(errors < 2 * std) > 0.9


@pytest.mark.parametrize("seed", range(8))
def test_one_field_is_not_taken_for_a_cycle_of_patterns(seed):
    assert (
        FlowPatterns().fit(simulate(seed, patterns=1, frames=60, points=20).table).n_patterns_ == 1
    )


def test_one_exact_pass_splits_patterns_when_the_noise_is_understated():
    table = simulate(0, patterns=3, frames=15, points=40).table
    found = [FlowPatterns(method="exact", noise_std=s).fit(table).n_patterns_ for s in (0.2, 1, 20)]
    assert found == [15, 3, 1]


def test_frames_are_recognised_and_a_strange_one_is_novel(model, table):
    found = model.recognise(table)
    assert np.mean(found.pattern == model.labels_) > 0.98
    assert found.novelty.max() < 0.5
    strange = model.recognise(simulate(9, patterns=1, frames=10, points=30).table)
    assert strange.novelty.min() > 0.5


def test_an_empty_frame_is_what_the_frame_before_foretold(table):
    holed = table[table.time % 7 != 3]
    model = FlowPatterns(1).fit(holed)
    found = model.recognise(holed)
    assert model.n_patterns_ == 3
    assert 3 not in model.times_
    assert found.readings[3] == 0
    assert found.probabilities[3] == pytest.approx(found.next_probabilities[2])


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_units_and_origins_change_nothing(model, table, scale):
    moved = table.assign(x=table.x * 50 + 4e6, y=table.y * 50, time=table.time + 1.7e9)
    moved[["vx", "vy"]] *= scale
    assert FlowPatterns().fit(moved).labels_.tolist() == model.labels_.tolist()


def test_a_wild_reading_makes_no_pattern_and_bends_no_field(model, table):
    spoilt = table.copy()
    spoilt.loc[1000, "vx"] = 9999
    other = FlowPatterns().fit(spoilt)
    assert adjusted_rand_score(model.labels_, other.labels_) > 0.97
    assert other.n_patterns_ == 3
    assert np.abs(other.field(0, GRID)[0] - model.field(0, GRID)[0]).max() < 0.3


def test_keep_outliers_gives_a_wild_reading_its_full_weight_and_is_stored(table, tmp_path):
    spoilt = table[:600].copy()
    spoilt.loc[300, "vx"] = 9999
    FlowPatterns(max_patterns=1, keep_outliers=True).fit(spoilt).save(tmp_path / "m.kriglet")
    believing, usual = load(tmp_path / "m.kriglet"), FlowPatterns(max_patterns=1).fit(spoilt)
    assert believing.keep_outliers
    assert believing.summary()["noise_std"][0] > 20 * usual.summary()["noise_std"][0]


@pytest.mark.parametrize("method", ["fast", "exact"])
@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("speed", [0.0, 3.0])
def test_constant_readings_at_one_place_give_a_finite_model(method, rows, speed):
    table = pd.DataFrame({"time": range(rows), "x": 1.0, "y": 2.0, "vx": speed, "vy": 0.0})
    model = FlowPatterns(method=method).fit(table)
    assert model.n_patterns_ == 1
    mean, std = model.field(0, [1, 2])
    assert (np.abs(mean - [speed, 0]) <= 2 * std).all()
    assert np.isfinite(model.score(table))


def test_a_stream_finds_a_late_pattern_and_keeps_the_old_numbers(run, table):
    rare = np.bincount(run.labels).argmin()
    early = table[(table.time < 100) & (run.labels[table.time] != rare)]
    model = FlowPatterns(1).partial_fit(early)
    before = model.labels_.tolist()
    assert model.n_patterns_ == 2
    late = table[table.time >= 70].assign(time=lambda rows: rows.time + 30)
    for _, part in late.groupby(late.time // 5):
        model.partial_fit(part)
    assert model.n_patterns_ == 3
    assert model.labels_[: len(before)].tolist() == before
    assert adjusted_rand_score(run.labels[70:], model.labels_[len(before) :]) > 0.95


def test_a_stream_takes_velocities_across_its_parts(tmp_path):
    tracks = runpy.run_path(str(EXAMPLES / "flows.py"))["crossroads"](12, seed=0)
    model = FlowPatterns(1).partial_fit(tracks[tracks.time < 8])
    for _, rows in tracks[tracks.time >= 8].groupby("time"):
        model.save(tmp_path / "m")
        model = load(tmp_path / "m").partial_fit(rows)
    assert model.times_[-4:].tolist() == [8, 9, 10, 11]


@pytest.mark.parametrize("method", ["fast", "exact"])
def test_a_saved_model_answers_and_learns_as_before(method, table, tmp_path):
    model = FlowPatterns(method=method).fit(table[table.time < 12])
    model.save(tmp_path / "m")
    again, more = load(tmp_path / "m"), table[table.time.between(12, 15)]
    assert again.score(more) == pytest.approx(model.score(more))
    assert again.partial_fit(more).summary() == model.partial_fit(more).summary()
    assert len(model.labels_) == 16


@pytest.mark.parametrize("name", ["labels", "chain/moves", "fields/grams", "history/recent/sizes"])
def test_a_damaged_model_is_refused(frozen, name, tmp_path):
    kind, record = read_archive(frozen / "flows.kriglet")
    record.arrays[name] = record.arrays[name][:-1]
    write_archive(tmp_path / "m", kind, record)
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "m")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "best"}, "not a method"),
        ({"noise": 0}, "above 0"),
        ({"alpha": np.nan}, "above 0"),
        ({"max_patterns": 0}, "1 to 128"),
    ],
)
def test_bad_settings_are_refused(table, settings, message):
    with pytest.raises(InputError, match=message):
        FlowPatterns(**settings).fit(table)


def test_the_limit_on_patterns_holds(table):
    assert FlowPatterns(max_patterns=2).fit(table).n_patterns_ == 2


def test_on_a_real_crossroads_patterns_beat_dp_gp_and_one_field(data):
    table = read_table(data / "crossroads" / "tracks_b.csv")
    ours, *others = (row["log_density"] for row in FlowPatterns().evaluate(table)["methods"])
    assert ours > max(others)


def test_patterns_follow_the_signals_of_a_sumo_junction(need, tmp_path, monkeypatch):
    need("sumo", "netconvert")
    # With max_patterns, the test for regimes changes no label, and takes most of the time.
    monkeypatch.setattr("kriglet.trainer.flows.patterns.evidence_of_regimes", lambda *_: None)
    junction = runpy.run_path(str(EXAMPLES / "flows_junction.py"))
    model = FlowPatterns(frame=3, max_patterns=6).fit(junction["simulate_junction"](tmp_path, 270))
    assert adjusted_rand_score(junction["phase_at"](model.times_), model.labels_) > 0.4


def test_a_crowd_with_no_regimes_has_one_field_and_says_so(caplog, tmp_path):
    FlowPatterns(1).fit(simulate_pavement(0, frames=150)).save(tmp_path / "m.kriglet")
    summary = load(tmp_path / "m.kriglet").summary()
    assert summary["patterns"] == 1 < summary["patterns_tried"]
    assert summary["held_out"] == "no better than one field" in caplog.text


def test_one_change_of_regime_is_kept():
    first, second = (pd.DataFrame(simulate(k, 1, 30, 20).table) for k in range(2))
    summary = FlowPatterns().fit(pd.concat([first, second.assign(time=second.time + 30)])).summary()
    assert summary["patterns"] == 2 and summary["held_out"] == "better than one field"
