"""The device against the truth, beside the model that was trained."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from kriglet import GaussianModelTree, export, verify
from kriglet.codegen.folder import Export
from kriglet.codegen.loss import Predictions, compare
from kriglet.hil.device import connect
from kriglet.hil.update import NeedsFirmwareError, send_blob

HELD_OUT = 1500


def friedman(u):
    waves = 10 * np.sin(np.pi * u[:, 0] * u[:, 1])
    return waves + 20 * (u[:, 2] - 0.5) ** 2 + 10 * u[:, 3] + 5 * u[:, 4]


def gas_sensor(u):
    """Its gain drifts with the temperature, and its zero with the humidity."""
    return 900 * u[:, 0] * (0.9 + 0.25 * u[:, 1]) + 6 * (u[:, 2] - 0.4) ** 2


def drawn(kind, inputs, random):
    slopes = random.normal(size=inputs) / inputs**0.5
    waves = random.standard_cauchy((100, 1)) * random.normal(size=(100, inputs)) / inputs**0.5
    phases = random.uniform(0, 7, 100)
    return {
        "linear": lambda u: u @ slopes,
        "smooth": lambda u: np.sin(2 * u @ slopes) + u[:, 0] * u[:, -1],
        "rough": lambda u: np.cos(u @ waves.T + phases).sum(axis=1),
        "log": lambda u: u @ slopes + np.sin(3 * u[:, 0]),
    }[kind]


def simulated(function, inputs, rows, noise, random, log=False):
    """Inputs in unlike units. The noise is a share of the function's deviation."""
    u = random.random((rows + HELD_OUT, inputs))
    y = function(u) / function(u).std() + random.normal(0, noise, len(u))
    X = pd.DataFrame(u * 10.0 ** random.integers(-2, 4, inputs) + 5).add_prefix("x")
    table = X.assign(y=np.exp(y) if log else y)
    model = GaussianModelTree(log=log).fit(X[:rows], table["y"][:rows])
    return model, table[rows:]


def assert_faithful(model, held_out, folder, need):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    exported = export(model, folder, flash="64K")
    with connect(exported, "qemu") as device:
        node = device.predict(exported, held_out)
    mean, std = model.predict(held_out.drop(columns="y"), return_std=True)
    errors, own = np.abs(node["mean"] - held_out["y"]), np.abs(mean - held_out["y"])
    assert np.mean(errors**2) ** 0.5 <= 1.1 * np.mean(own**2) ** 0.5
    assert np.mean(errors < 1.96 * node["std"]) == pytest.approx(
        np.mean(own < 1.96 * std), abs=0.02
    )
    summary = exported.summary
    assert summary["loss"] < 0.1 and summary["blob_bytes"] <= 65_536
    assert summary["bound"] <= 0.01 * summary["target_std"]
    assert summary["bound"] <= 0.3 * summary["reduction"]["typical_std"]


@pytest.mark.parametrize(
    ("function", "inputs", "rows", "noise"),
    [(gas_sensor, 3, 400, 4e-4), (friedman, 5, 500, 0.02), (friedman, 8, 500, 0.02)],
    ids=["a gas sensor", "Friedman 5", "Friedman 8"],
)
def test_the_node_keeps_a_smooth_models_accuracy(tmp_path, need, function, inputs, rows, noise):
    random = np.random.default_rng(inputs)
    assert_faithful(*simulated(function, inputs, rows, noise, random), tmp_path, need)


# The smooth functions of many inputs, seeds 5 and 9, are Friedman's above.
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 8, 10, 11])
def test_the_node_keeps_any_models_accuracy(tmp_path, need, seed):
    random = np.random.default_rng(seed)
    kind = ("linear", "smooth", "rough", "log")[seed % 4]
    inputs = int(random.integers(*[(1, 3), (3, 7), (7, 11)][seed // 4]))
    noise = random.choice([2e-4, 2e-4, 3e-3, 0.05])
    function = drawn(kind, inputs, random)
    assert_faithful(*simulated(function, inputs, 300, noise, random, kind == "log"), tmp_path, need)


@pytest.mark.parametrize("name", ["line", "linear3", "calib3", "smooth5"])
def test_the_node_keeps_the_accuracy_of_the_reported_cases(data, tmp_path, need, name):
    folder = data.parent / "cases" / "regression"
    if not folder.is_dir():
        pytest.skip(f"no cases in {folder}")
    rows, held_out = (pd.read_csv(folder / f"{name}{end}.csv") for end in ("", "_heldout"))
    model = GaussianModelTree().fit(rows.iloc[:, :-1], rows.iloc[:, -1])
    assert_faithful(model, held_out.rename(columns={rows.columns[-1]: "y"}), tmp_path, need)


def test_a_real_calibration_deploys_with_a_verdict_on_the_trained_model(data, cli, tmp_path, need):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    flags = ["--inputs", "PT08.S2(NMHC),T,RH", "--target", "C6H6(GT)", "--missing", "-200"]
    table = data / "as_published" / "AirQualityUCI.csv"
    flags += ["--device", "qemu", "--queries", 1000, "-o", tmp_path, "--json"]
    result = cli("deploy", "tree", table, *flags).json
    assert result["passed"] and result["loss"] < 0.1


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    model, held_out = simulated(lambda u: u[:, 0], 1, 100, 1e-3, np.random.default_rng(0))
    held_out.to_csv(folder / "new.csv", index=False)
    export(model, folder / "node")
    return folder


def test_verify_leads_with_the_loss_and_shows_both_real_errors(line, cli):
    flags = ["--device", "host", "--queries", 200, "--data", line / "new.csv"]
    printed, result = (cli("verify", line / "node", *flags, *more) for more in ([], ["--json"]))
    assert printed.out.startswith("loss ") and "real error, device" in printed.out
    rows = result.json["data"]
    assert rows["rows"] == HELD_OUT and rows["trained_rmse"] == pytest.approx(1e-3, rel=0.15)
    assert rows["device_rmse"] == pytest.approx(rows["trained_rmse"], rel=0.02)


def test_a_starved_export_warns_and_fails_verify(cli, tmp_path):
    u = np.random.default_rng(0).random((1500, 2))
    y = np.sin(30 * u[:, 0]) * np.cos(27 * u[:, 1]) + np.random.default_rng(1).normal(
        0, 0.005, 1500
    )
    GaussianModelTree().fit(u, y).save(tmp_path / "wavy.kriglet")
    exported = cli("export", tmp_path / "wavy.kriglet", "-o", tmp_path / "node", "--flash", "6K")
    assert exported.status == 0 and "warning: the node's error is" in exported.err
    assert "more --flash" in exported.err
    flags = [tmp_path / "node", "--device", "host", "--queries", 200]
    outcome = cli("verify", *flags, "--json", "--junit", tmp_path / "junit.xml")
    result = json.loads(outcome.out)
    assert (outcome.status, result["mismatches"]) == (1, 0) and result["loss"] > 0.5
    assert 'name="loss">' in (tmp_path / "junit.xml").read_text()
    assert cli("verify", *flags, "--max-loss", 101 * result["loss"]).status == 0


def test_a_folder_with_no_trained_model_claims_no_loss(line, cli, tmp_path):
    node = shutil.copytree(line / "node", tmp_path / "node")
    (node / "model.kriglet").unlink()
    outcome = cli("verify", node, "--device", "host", "--queries", 100)
    assert "PASS: not compared with the trained model" in outcome.out and "missing" in outcome.err


def test_a_check_that_compared_nothing_has_no_error(frozen):
    checks = verify(frozen / "export-track", "host", queries=100).summary["checks"]
    assert {check["check"]: check["max_error"] for check in checks}["extreme values"] is None


def test_both_predictors_mark_the_same_rows_as_outside(line, cli, tmp_path):
    known = pd.read_csv(line / "new.csv")["x0"]
    asked = known.min() + np.ptp(known) * np.array([0.5, -0.2, 0.99, 3])
    pd.DataFrame({"x0": asked}).to_csv(tmp_path / "ask.csv", index=False)
    for source in (line / "node", line / "node" / "model.kriglet"):
        outcome = cli("predict", source, tmp_path / "ask.csv", "-o", tmp_path / "out.csv")
        assert pd.read_csv(tmp_path / "out.csv")["outside"].tolist() == [False, True, False, True]
        assert "2 rows lie outside" in outcome.err


def test_a_node_that_is_too_old_is_told_to_flash_and_a_map_needs_no_new_one(line, frozen, tmp_path):
    a_map, wide = export(frozen / "tree.kriglet", tmp_path), Export.open(line / "node")
    assert (a_map.program.blob.data[4], wide.program.blob.data[4]) == (1, 3)
    with connect(a_map, "host") as device:
        device.identity = device.identity._replace(blob_version=1)
        with pytest.raises(NeedsFirmwareError, match=r"too old.*`kriglet flash` first"):
            send_blob(device, wide.program.blob)
        assert device.identify().model_id == a_map.program.blob.label


def test_the_loss_is_the_growth_of_the_error_that_simulated_readings_show():
    random = np.random.default_rng(0)
    mean, std = random.normal(size=(200_000, 1)), random.uniform(0.1, 0.5, (200_000, 1))
    node = Predictions(mean + random.normal(0, 0.2, mean.shape), 1.1 * std)
    found = compare(Predictions(mean, std), node, 1.0, random.normal(mean, std))
    real = found.details
    assert found.loss == pytest.approx(real["device_rmse"] / real["trained_rmse"] - 1, abs=0.005)
    change = real["device_coverage"] - real["trained_coverage"]
    assert real["coverage_change"] == pytest.approx(change, abs=0.003)


def test_a_negligible_distance_is_no_loss_and_a_missing_answer_is():
    sure = Predictions(np.zeros((10, 1)), np.full((10, 1), 1e-9))
    assert compare(sure, sure._replace(mean=sure.mean + 9e-5), 1.0).loss == 0
    assert compare(sure, sure._replace(mean=sure.mean + np.nan), 1.0).loss > 100
    assert compare(sure._replace(mean=sure.mean + np.nan), sure, 1.0).loss is None


def test_the_cover_of_skewed_counts_is_that_of_their_draws():
    shape, mean = 0.05, np.full((1, 1), 500.0)
    draws = np.random.default_rng(0).negative_binomial(shape, shape / (shape + 500), 400_000)
    std, high = np.sqrt(mean + mean**2 / shape), np.quantile(draws, 0.975) + 0 * mean
    trained = Predictions(mean, std, 0 * high, high)
    for share in (1, 0.5, 0):
        found = compare(trained, trained._replace(high=share * high), 1.0, are_counts=True)
        real = np.mean(draws <= share * high.item()) - np.mean(draws <= high.item())
        assert found.details["coverage_change"] == pytest.approx(real, abs=0.003)
