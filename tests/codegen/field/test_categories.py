"""Categories and skewed intervals on a node: against the trained model, the truth, and the C."""

import ctypes
import subprocess

import numpy as np
import pandas as pd
import pytest

from kriglet import GaussianModelTree, connect, export, verify
from kriglet.codegen.folder import Export
from kriglet.codegen.names import level_constant, level_macros
from kriglet.codegen.program import ELSEWHERE, OUTSIDE, Call
from kriglet.codegen.regressor import interval
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.surfaces.intervals import SkewedIntervals
from kriglet.trainer.tables import read_table


def simulated(kind, rows):
    """Training inputs and targets, then 1,500 held-out rows with their target `t`."""
    random, n = np.random.default_rng(0), rows + 1500
    x, y, z = random.random(n), random.random(n), random.normal(size=n)
    few, some, many = (random.integers(count, size=n) for count in (3, 7, 150))
    zero, gain = random.normal(size=(2, 150))
    road = (y * 30).astype(int)
    table = {
        "roads": lambda: {
            "x": x,
            "kind": np.array(["lane", "A road", "motorway"])[road % 3],
            "y": y,
            "road": [f"R{number}" for number in road],
            "t": random.gamma(12, 50 * 4.0 ** (road % 3) * np.exp(np.sin(5 * x) + zero[road] / 3)),
        },
        "fine sensors": lambda: {
            "sensor": [f"s{number}" for number in some],
            "x": x,
            "t": np.sin(4 * x) + zero[some] + gain[some] * x + 0.0005 * z,
        },
        "many sensors": lambda: {
            "x": x,
            "sensor": [f"s{number}" for number in many],
            "t": np.sin(4 * x) + zero[many] + 0.3 * gain[many] * x + 0.03 * z,
        },
        "no numbers": lambda: {
            "day": np.array(list("ABCDEFG"))[some],
            "sky": np.array(["sun", "rain", "snow"])[few],
            "t": (5 + 2 * some) * (1 + few) ** 2 * (1 + 0.03 * z),
        },
    }[kind]()
    frame = pd.DataFrame(table)
    return frame[:rows].drop(columns="t"), frame["t"][:rows], frame[rows:]


@pytest.mark.parametrize(
    ("kind", "rows", "log"),
    [
        ("roads", 500, False),
        ("roads", 500, True),
        ("fine sensors", 200, False),
        ("many sensors", 1200, False),
        ("no numbers", 400, False),
    ],
)
def test_a_node_with_categories_is_as_good_as_the_trained_model(runtime, kind, rows, log):
    X, y, held_out = simulated(kind, rows)
    model = GaussianModelTree(log=log).fit(X, y)
    program = FieldProgram.from_surface(model.surface(), 48 * 1024, thrifty=True)
    node = runtime(program.blob.data)
    trial = program.trial(model, 0, 0, read_table(held_out))
    found = trial.compare(node.run(trial.calls)).details
    assert found["device_rmse"] <= 1.1 * found["trained_rmse"]
    assert found["device_coverage"] == pytest.approx(found["trained_coverage"], abs=0.02)
    assert program.bound <= 0.01 * y.std()

    again = FieldProgram.from_record(program.to_record(), program.blob)
    assert again.engine.pack(again.field, again.scale, again.intervals)[0] == program.blob
    for check in again.checks(300, 0):
        answers = node.run(check.calls)
        assert answers == program.reference(check.calls)
        assert answers[:9] == runtime(program.blob.data, callback=True).run(check.calls[:9])
        assert check.errors(answers).max() <= program.bound

    for axis in program.levels:  # An unknown level falls back as in the trained model.
        blank = held_out[:200].assign(**{X.columns[axis]: "never seen"})
        trial = program.trial(model, 0, 0, read_table(blank))
        assert trial.compare(answers := node.run(trial.calls)).loss < 0.1
        beyond = Call(
            2, tuple(9999 if i == axis else v for i, v in enumerate(trial.calls[0].values))
        )
        assert node.run([beyond]) == [answers[0]._replace(status=answers[0].status | OUTSIDE)]


@pytest.fixture(scope="module")
def roads():
    X, y, held_out = simulated("roads", 300)
    X["kind"] = X["kind"].replace("lane", 'lane */ "#error')
    return GaussianModelTree().fit(X, y), held_out.replace("lane", 'lane */ "#error')


def test_the_header_names_the_levels_and_the_example_gives_an_interval(roads, tmp_path):
    model, held_out = roads
    export(model, tmp_path, name="roads", flash="16K")
    header = (tmp_path / "lib/model/roads_model.h").read_text()
    assert "#define ROADS_LEVEL_KIND_A_ROAD 1" in header and "ROADS_LEVEL_KIND_UNKNOWN 0" in header
    command = (tmp_path / "example.c").read_text().splitlines()[2].strip(" *")
    printed = subprocess.check_output(command, shell=True, cwd=tmp_path, text=True).split()
    mean, low, high = float(printed[1]), float(printed[-3]), float(printed[-1])
    assert 0 < mean - low < high - mean

    result = verify(tmp_path, device="host", queries=300)
    assert result.passed and result.summary["typed_functions"]["calls"] > 500
    with connect(tmp_path, "host") as device:
        node, trained = (
            device.predict(tmp_path, held_out),
            model.predict_table(read_table(held_out)),
        )
    assert list(node) == list(trained) == ["mean", "std", "low", "high", "outside"]
    assert node["low"].min() >= 0 and np.median(node["high"] / trained["high"]) == pytest.approx(
        1, abs=0.05
    )

    swapped = header.replace("A_ROAD 1", "A_ROAD 3").replace("MOTORWAY 3", "MOTORWAY 1")
    (tmp_path / "lib/model/roads_model.h").write_text(swapped)
    assert not verify(tmp_path, device="host", queries=100, trust_code=True).passed


def test_a_fleet_shares_a_model_with_categories_by_its_nodes_places(roads, runtime, tmp_path):
    nodes = pd.DataFrame({"x": [0.2, 0.8], "y": [0.5, 0.5]})
    export(roads[0], tmp_path, flash="12K", nodes=nodes)
    fleet = Export.open(tmp_path)
    calls = [call for check in fleet.program.checks(200, 0) for call in check.calls]
    answers = [runtime(fleet.node(number).program.blob.data).run(calls) for number in range(2)]
    for whole, *parts in zip(fleet.program.reference(calls), *answers, strict=True):
        assert [part for part in parts if not part.status & ELSEWHERE] == [whole]


def test_a_budget_too_small_for_the_levels_is_refused(roads):
    with pytest.raises(InputError, match="smallest budget"):
        FieldProgram.from_surface(roads[0].surface(), 400)


def test_every_level_gets_a_macro_of_its_own():
    found = level_macros({"a": ["b c", "B-C", "unknown", "東", "b_c_2"], "a_b": ["c"]})
    assert found["a"][:5] == [
        f"LEVEL_A_{end}" for end in ("UNKNOWN", "B_C", "B_C_2", "UNKNOWN_2", "4")
    ]
    assert len({*found["a"], *found["a_b"]}) == 8


@pytest.mark.parametrize("kind", [None, "gamma", "log"])
def test_the_nodes_interval_is_the_trained_models(frozen, runtime, kind):
    program, random = Export.open(frozen / "export-tree").program, np.random.default_rng(0)
    intervals = kind and SkewedIntervals.usual(kind == "log")
    blob = program.engine.pack(program.field, program.scale, intervals)[0]
    assert blob.version == 1
    mean = 2 ** random.uniform(28, 50, 2000)
    std = mean * 2 ** random.uniform(-14, 3, 2000)
    pairs = np.c_[mean, std].astype(np.int64).tolist()
    found = np.array([interval.ends(blob.body, *pair) for pair in pairs], float).T
    wanted = intervals.ends(mean, std) if kind else (mean - 1.959964 * std, mean + 1.959964 * std)
    assert np.abs((found - wanted) / std).max() < (0.04 if kind else 1e-3)
    if kind:
        assert found[0].min() >= 0 and (found[0] < 0.005 * mean)[wanted[0] == 0].all()

    node, ends = runtime(blob.data), (ctypes.c_int64(), ctypes.c_int64())
    edges = [0, 1, -1, 2**31, 2**32, 2**63 - 1, -(2**63)]
    for pair in [*pairs, *((a, b) for a in edges for b in edges)]:
        given = map(ctypes.c_int64, pair)
        assert node.library.kg_field_interval(node.model, *given, *map(ctypes.byref, ends)) == 0
        assert (ends[0].value, ends[1].value) == interval.ends(blob.body, *pair)


@pytest.mark.parametrize("inputs", [["x", "y"], ["x", "y", "kind"]])
def test_a_node_predicts_no_negative_rain(runtime, inputs):
    random = np.random.default_rng(3)  # The model must come near 0, or there is nothing to clip.
    X = pd.DataFrame(random.random((1300, 2)), columns=["x", "y"]).assign(kind=["a", "b"] * 650)
    rain = np.maximum(random.normal(size=1300) + 3 * np.sin(6 * X["x"]), 0) ** 2
    model = GaussianModelTree().fit(X[inputs][:300], rain[:300])
    program = FieldProgram.from_surface(model.surface(), 6000)
    found = program.predict_table(read_table(X[300:]), runtime(program.blob.data).run)
    assert 0 <= found["mean"].min() < 0.05 and found["low"].min() == 0
    assert np.mean((found["low"] <= rain[300:]) & (rain[300:] <= found["high"])) > 0.93


def test_an_hour_comes_round_on_the_node(runtime):
    hour = np.arange(240.0) % 24
    y = np.cos(hour / 24 * 2 * np.pi) + np.random.default_rng(0).normal(0, 0.05, 240)
    model = GaussianModelTree(periodic={"hour": 24}).fit(pd.DataFrame({"hour": hour}), y)
    program = FieldProgram.from_surface(model.surface(), 8192)
    asked = read_table({"hour": [23.75, -0.25, 23.75 + 240, 6, 30, -42]})
    found = program.predict_table(asked, runtime(program.blob.data).run)
    np.testing.assert_allclose(found["mean"], [1, 1, 1, 0, 0, 0], atol=0.03)
    assert not found["outside"].any()


def test_a_levels_constant_rests_on_its_label_alone():
    labels = [
        "A+",
        "A-",
        "A",
        "a",
        "(A)",
        "A plus",
        "A b",
        "A_b",
        "A-b",
        "東",
        "西",
        "4",
        "UNKNOWN",
    ]
    labels += ["x" * 40, "x" * 41, level_constant("m", "A+").split("_is_")[1].replace("_", " ")]
    constants = {level_constant("m", label) for label in labels}
    assert len(constants) == len(labels) and all(
        c.isascii() and c.isidentifier() for c in constants
    )
    assert constants.isdisjoint(level_macros({"m": [*labels, "is A"]})["m"])
    assert level_constant("m", "Light rain") == "LEVEL_M_is_Light_rain"
    assert level_constant("m", "A-") == "LEVEL_M_is_A_minus_3e58f539"
