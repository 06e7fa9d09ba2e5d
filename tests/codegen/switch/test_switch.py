"""The switch engine, from a model to the devices."""

import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kriglet import firmware
from kriglet.codegen.blob import Blob
from kriglet.codegen.boards import DEFAULT_BOARD
from kriglet.codegen.export import export, write_export
from kriglet.codegen.filter import real
from kriglet.codegen.folder import Export
from kriglet.codegen.program import OUTSIDE, RESTART, Answer, Call
from kriglet.codegen.switch import layout, probes
from kriglet.codegen.switch.reference import log2
from kriglet.hil.device import connect
from kriglet.hil.toolchain import HOST, LX106, WARNINGS
from kriglet.hil.verification import verify
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import load
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.simulated.flows import simulate
from kriglet.trainer.tables import read_table

RUNTIME = firmware.FOLDER / "library" / "src"


@pytest.fixture(scope="module")
def traffic():
    """Sparse frames, so that many are close calls; oblique velocities; awkward units and names."""
    table = pd.DataFrame(simulate(2, patterns=3, frames=500, points=4, noise=0.6, stay=0.8).table)
    table = table.assign(x=5e5 + 40 * table.x, vy=1e-4 * (table.vx + table.vy), vx=1e-4 * table.vx)
    return table.rename(columns={"y": "*/ north"})


@pytest.fixture(scope="module")
def model(traffic):
    return FlowPatterns(1, inputs=["x", "*/ north"]).fit(traffic[traffic.time < 300])


@pytest.fixture(scope="module")
def exported(model, tmp_path_factory):
    return export(model, tmp_path_factory.mktemp("switch"), name="junction")


def test_a_device_has_the_references_bits_and_the_float_filters_patterns(
    model, exported, traffic, emulated
):
    unseen = read_table(traffic[traffic.time >= 300])
    with connect(exported, emulated) as device:
        result = verify(exported, device, queries=600)
        got = exported.program.predict_table(unseen, device.run)
    assert result.passed, result.summary["failures"]
    expected = model.predict_table(unseen)
    assert len(set(expected["pattern"])) == 3
    assert np.mean(got["pattern"] == expected["pattern"]) >= 0.99
    assert np.mean(got["next_pattern"] == expected["next_pattern"]) >= 0.99
    assert np.mean((got["novelty"] > 0.5) == (expected["novelty"] > 0.5)) >= 0.99


def test_thirty_vehicles_against_sixteen_patterns_take_under_two_million_instructions(
    need, model, exported, tmp_path
):
    need(LX106.compiler, "qemu-system-xtensa")
    # The cost lies in the fields' sizes, so four states' fields stand in for seventeen.
    reduced, flat = exported.program.reduced, np.full((17, 17), 1 / 17)
    sixteen = replace(reduced, fields=(reduced.fields * 5)[:34], start=flat[0], matrix=flat)
    blob = Blob.pack(layout.ENGINE, sixteen.words())
    program = replace(exported.program, reduced=sixteen, blob=blob)
    folder = write_export(model, program, tmp_path, "sixteen", DEFAULT_BOARD, len(blob.data))
    with connect(folder, "qemu") as device:
        costs = verify(folder, device, queries=1).summary
    assert 30 * costs["max_instructions_per_query"] + costs["max_instructions_to_end_frame"] <= 2e6


def test_verification_notices_a_float_model_that_differs(exported):
    program = exported.program
    other = replace(
        program, reduced=replace(program.reduced, freedom=4, matrix=np.full((4, 4), 0.25))
    )
    check = other.checks(400, 0)[0]
    assert np.nanmax(check.errors(program.reference(check.calls))) > check.limit


def test_the_loss_is_the_share_of_frames_with_another_pattern(model, exported, traffic):
    program, later = exported.program, traffic[traffic.time >= 300]
    trial = program.trial(model, 500, 0)
    assert len(trial.calls) < 900 and trial.compare(program.reference(trial.calls)).loss < 0.03
    trial = program.trial(model, 500, 0, read_table(later))
    answers = program.reference(trial.calls)
    stuck = [Answer(0, (0, *a.values[1:])) if a.values else a for a in answers]
    found = model.recognise(later)
    assert trial.compare(answers).compared == later.time.nunique()
    assert trial.compare(stuck).loss == np.mean(found.pattern[found.readings > 0] != 0) > 0.3


def test_the_expected_velocity_is_the_recognised_patterns(model, exported):
    program, place = exported.program, np.array([[5e5 + 10, 0.5]])
    frames = probes.drawn_frames(
        model.description().filter,
        program.recent.positions,
        np.full(12, 40),
        np.random.default_rng(0),
    )
    calls = probes.frame_calls(frames, program.reduced.grid, program.decimals)
    question = Call(layout.VELOCITY, tuple(program.reduced.grid.ticks(place)[0].tolist()))
    answers = program.reference(
        [c for call in calls for c in [call, question][: 1 + (not call.values)]]
    )
    ends = [i for i, answer in enumerate(answers) if len(answer.values) == 7]
    assert sum(answers[i].values[2] for i in ends) in (2, 3)  # the unseen pattern's three frames
    for i in ends:
        pattern, _, _, *chances = answers[i].values
        if chances[pattern] == layout.CERTAIN:
            got = np.array(answers[i + 1].values) * 10.0**-program.decimals
            assert got == pytest.approx(np.ravel(model.field(pattern, place)), abs=3e-6)
    assert sum(layout.CERTAIN in answers[i].values for i in ends) > 4


def test_a_reading_outside_the_area_is_flagged_and_passed_over(exported):
    end = Call(layout.END_FRAME)
    far, after = exported.program.reference([Call(layout.OBSERVE, (0, 0, 5, 5)), end])
    assert far == Answer(OUTSIDE)
    assert after == exported.program.reference([end, Call(RESTART), end])[-1]


def test_the_logarithm_is_within_two_units():
    for x in 2 ** np.random.default_rng(0).uniform(0, 260, 2000):
        assert abs(log2(real.from_float(x)) - np.log2(x) * 2**20) <= 2


def test_the_example_runs_and_the_header_suits_cpp(exported, tmp_path, need):
    need("c++")
    strict, model = HOST.with_flags(*WARNINGS), exported.path / "lib" / "model"
    sources = [exported.path / "example.c", model / "junction_model.c", *HOST.runtime_objects()]
    output = subprocess.check_output([strict.link(sources, [RUNTIME, model], tmp_path / "e")])
    assert re.match(rb"pattern: [012], with probability [01]\.\d+\nnext.*\nnovel: no\nvx", output)
    cpp = replace(strict, compiler="c++", flags=("-std=c++11", "-xc++", "-fsyntax-only", *WARNINGS))
    cpp.run(f"-I{RUNTIME}", f"-I{model}", exported.path / "example.c")


def test_a_small_budget_is_met_or_refused_with_the_least(frozen, tmp_path):
    model = load(frozen / "flows.kriglet")
    with pytest.raises(InputError, match="smallest budget") as refusal:
        export(model, tmp_path, flash="4K")
    least = int(re.search(r"is ([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
    assert export(model, tmp_path, flash=least).summary["blob_bytes"] == least


def test_too_many_patterns_are_refused(tmp_path):
    model = FlowPatterns(method="exact", noise=0.01).fit(simulate(0, frames=34, points=20).table)
    with pytest.raises(InputError, match="--max-patterns 32"):
        export(model, tmp_path)


def test_the_engine_fits_its_stated_stack(need):
    need(LX106.compiler)
    objects = LX106.with_flags(*WARNINGS, "-fstack-usage", "-fcallgraph-info=su").runtime_objects()
    graph = "".join(path.with_suffix(".ci").read_text() for path in objects)
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes \(static\)', graph))
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def deepest(function):
        callees = {b for a, b in edges if a == function and b != "__indirect_call"}
        return int(frames[function]) + max(map(deepest, callees), default=0)

    depths = [deepest(f"kg_switch_{name}") for name in ("observe", "end_frame", "velocity")]
    assert 200 < max(depths) <= layout.STACK_BYTES


def test_the_frozen_samples_give_the_values_that_they_did(frozen):
    expected = json.loads((frozen / "flows-expected.json").read_text())
    for name in ("flows", "flows-exact"):
        model = load(frozen / f"{name}.kriglet")
        assert np.ravel(model.field(1, [0.5, -1])) == pytest.approx(expected[name]["field"])
        assert model.score(expected["table"]) == pytest.approx(expected[name]["score"])
    calls = [Call(operation, tuple(values)) for operation, values in expected["calls"]]
    answers = Export.open(frozen / "export-flows").program.reference(calls)
    assert [list(answer.values) for answer in answers] == expected["answers"]
