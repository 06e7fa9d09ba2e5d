"""A model that was fitted elsewhere, from `convert` to a node's answers at held-out rows."""

import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kriglet
from kriglet.trainer.core.scores import coverage


def fitted(kernel, inputs, rows=120, noise=0.1, targets=1):
    """A GP with the very kernel that drew its data; and 1,000 more rows."""
    random = np.random.default_rng(inputs)
    X = random.uniform(0, 3, (rows + 1000, inputs))
    kernel = kernel + WhiteKernel(noise**2)
    y = (np.linalg.cholesky(kernel(X)) @ random.normal(size=(len(X), targets))).squeeze()
    return (
        GaussianProcessRegressor(kernel, optimizer=None).fit(X[:rows], y[:rows]),
        X[rows:],
        y[rows:],
    )


def on_node(node, Q, device):
    with kriglet.connect(node, device) as connected:
        return connected.predict(node, dict(zip(node.summary["inputs"], Q.T, strict=True)))


def check_faithful(truth, original, own):
    (mean, std), (own_mean, own_std) = original, own
    assert np.mean((own_mean - truth) ** 2) < 1.05**2 * np.mean((mean - truth) ** 2)
    assert coverage(truth, own_mean, own_std) == pytest.approx(coverage(truth, mean, std), abs=0.02)


@pytest.fixture(scope="module")
def plain():
    return fitted(RBF([1.0, 2.0]), 2)


@pytest.fixture(scope="module")
def converted(plain):
    return kriglet.convert(plain[0], inputs=["dust", "humidity"], target="pm")


@pytest.fixture(scope="module")
def node(converted, tmp_path_factory):
    return kriglet.export(converted, tmp_path_factory.mktemp("node"), flash="16K")


@pytest.mark.parametrize(
    "kernel, inputs",
    [
        (ExpSineSquared(1, 0.4) * RBF(3) + DotProduct(), 1),
        (Matern([1, 2], nu=0.5), 2),
        (RationalQuadratic(2) * DotProduct(), 3),
        (RBF(np.arange(3.0, 11)) + 0.1 * DotProduct(), 8),
    ],
    ids=str,
)
def test_a_node_has_the_originals_error_and_cover(kernel, inputs, need, tmp_path, caplog):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    model, Q, truth = fitted(kernel, inputs)
    node = kriglet.export(kriglet.convert(model), tmp_path, flash="64K")
    assert not caplog.records
    own = on_node(node, Q, "qemu")
    check_faithful(truth, model.predict(Q, return_std=True), (own["mean"], own["std"]))


def test_inputs_of_a_few_settings_that_follow_from_each_other(tmp_path):
    """Between two designs this model knows nothing, and no real row lies there."""
    random = np.random.default_rng(0)
    designs = random.random((8, 3))[which := random.integers(8, size=1300)]
    X = np.column_stack([designs, random.random(len(which))])
    y = 5 * random.normal(size=8)[which] * np.cos(3 * X[:, 3]) + random.normal(0, 0.1, len(X))
    gp = GaussianProcessRegressor(25 * RBF([1e-4] * 3 + [2]) + WhiteKernel(0.01), optimizer=None)
    model = make_pipeline(StandardScaler(), gp).fit(X[:300], y[:300])
    own = on_node(kriglet.export(kriglet.convert(model), tmp_path, flash="64K"), X[300:], "host")
    check_faithful(y[300:], model.predict(X[300:], return_std=True), (own["mean"], own["std"]))


def test_several_targets(cli, tmp_path):
    model, Q, truth = fitted(RBF(1.0), 2, targets=2)
    node = kriglet.export(converted := kriglet.convert(model, target="a,b"), tmp_path)
    own, (mean, std) = on_node(node, Q, "host"), model.predict(Q, return_std=True)
    for k, name in enumerate("ab"):
        check_faithful(
            truth[:, k], (mean[:, k], std[:, k]), (own[f"mean_{name}"], own[f"std_{name}"])
        )
    assert list(converted.predict_table(kriglet.read_table({"x0": [1], "x1": [1]}))) == list(own)
    columns = dict(zip(["x0", "x1", "a", "b"], np.c_[Q, truth][:50].T, strict=True))
    kriglet.write_table(rows := tmp_path / "rows.csv", columns)
    outcome = cli("verify", node.path, "--device", "host", "--queries", 50, "--data", rows)
    assert "pooled over a, b" in " ".join(outcome.out.split())


def test_the_loss_rests_on_the_held_out_answers_and_the_copy_does_not(converted, node, tmp_path):
    held_out = converted.kept.held_out
    moved = held_out._replace(mean=held_out.mean + 2 * held_out.std)
    other = replace(converted, kept=replace(converted.kept, held_out=moved))
    assert kriglet.export(other, tmp_path, flash="16K").program.blob == node.program.blob
    assert kriglet.verify(node, "host", queries=100).summary["loss"] < 0.01
    result = kriglet.verify(tmp_path, "host", queries=100)
    assert not result.passed and result.summary["loss"] == pytest.approx(5**0.5 - 1, abs=0.02)


@pytest.mark.parametrize(
    "shift, widening, message",
    [(0.4, 1, r"error is 7\.\d % larger"), (0, 1.2, r"cover 5\.\d points less")],
)
def test_export_warns_past_five_per_cent_or_two_points(
    converted, shift, widening, message, tmp_path, caplog
):
    queries, mean, std = held_out = converted.kept.held_out
    moved = type(held_out)(queries, mean + shift * std, widening * std)
    kriglet.export(replace(converted, kept=replace(converted.kept, held_out=moved)), tmp_path)
    assert re.search(message, caplog.text)


def test_export_warns_of_a_model_that_is_too_fine_for_its_budget(tmp_path, caplog):
    model, Q, truth = fitted(Matern(0.2), 2, rows=900, noise=0.01)
    own = on_node(kriglet.export(kriglet.convert(model), tmp_path, flash="3K"), Q, "host")
    assert np.std(own["mean"] - truth) > 1.05 * np.std(model.predict(Q) - truth)
    assert "larger than the trained model's" in caplog.text


def test_a_folder_needs_none_of_the_libraries(node, tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "torch", "gpytorch", "GPy"]))
import kriglet

folder, scratch = sys.argv[1:]
again = kriglet.export(f"{folder}/model.kriglet", f"{scratch}/again", flash="16K")
assert kriglet.verify(folder, "host", queries=100).passed
assert kriglet.push(folder, "host")["passed"]
report = kriglet.report(folder, f"{scratch}/report.html", device="host")
assert report["figures"] == ["mean", "uncertainty", "budget", "device"]
"""
    command = [sys.executable, "-c", script, node.path, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "again/model.blob").read_bytes() == node.program.blob.data
    assert (node.path / "esphome/esp8266.yaml").exists()


def test_a_fleet(converted, tmp_path):
    fleet = kriglet.export(converted, tmp_path, flash="4K", nodes=2)
    for each in (fleet, fleet.node(1)):
        result = kriglet.verify(each, "host", queries=100)
        assert result.passed and result.summary["loss"] < 0.05


def test_commands_on_a_users_rows(plain, node, cli, tmp_path):
    model, Q, truth = plain
    kriglet.write_table(
        rows := tmp_path / "rows.csv", {"humidity": Q[:, 1], "dust": Q[:, 0], "pm": truth}
    )
    saved = node.path / "model.kriglet"
    assert cli("info", saved, "--json").json["std_includes_noise"] is True
    outcome = cli(
        "verify", node.path, "--device", "host", "--queries", 100, "--data", rows, "--json"
    )
    assert "interpolated" in outcome.err
    real = np.sqrt(np.mean((model.predict(Q) - truth) ** 2))
    for key in ("trained_rmse", "device_rmse"):
        assert outcome.json["data"][key] == pytest.approx(real, rel=0.01)
    assert "interpolated" in cli("predict", saved, rows, "-o", tmp_path / "out.csv").err
    found = kriglet.read_table(tmp_path / "out.csv").numbers("mean")
    np.testing.assert_allclose(found, model.predict(Q), atol=0.01)
    assert "Leave out --latent" in cli("predict", saved, rows, "--latent").err


def test_a_poor_interpolation_is_not_taken_for_the_original(plain, converted, node, tmp_path):
    samples = converted.kept.samples
    kept = replace(converted.kept, samples=samples._replace(mean=samples.mean + samples.std))
    _, Q, truth = plain
    rows = kriglet.read_table({"dust": Q[:, 0], "humidity": Q[:, 1], "pm": truth})
    trial = node.program.trial(replace(converted, kept=kept, original=None), 100, 0, rows)
    comparison = trial.compare(node.program.reference(trial.calls))
    assert comparison.loss is None
    assert set(comparison.details) == {"rows", "device_rmse", "device_coverage"}


def test_a_model_that_was_not_converted_is_refused(plain, tmp_path):
    with pytest.raises(kriglet.InputError, match=r"pass kriglet\.convert\(model\)"):
        kriglet.export(plain[0], tmp_path)
    for call in (kriglet.verify, kriglet.figures, lambda gp: kriglet.report(gp, tmp_path / "r")):
        with pytest.raises(kriglet.InputError, match=r"kriglet\.convert\(model\)"):
            call(plain[0])
    (path := tmp_path / "gp.pkl").write_bytes(pickle.dumps(plain[0]))
    with pytest.raises(kriglet.InputError, match=r"kriglet\.convert\(model\)\.save"):
        kriglet.export(path, tmp_path / "node")


def test_a_model_that_was_not_exported_is_refused(converted):
    with pytest.raises(kriglet.InputError, match=r"kriglet\.export\(model, folder\)"):
        kriglet.verify(converted)


def test_rows_outside_the_domain_are_not_taken_for_the_originals(frozen, caplog):
    folder, x = frozen / "export-converted", np.array([1.0, 2, np.nan, 3, 9, 12])
    rows = {"x": x, "y": np.sin(x)}
    found = kriglet.verify(folder, "host", queries=50, data=rows).summary["data"]
    assert found["rows"] == found["compared"] == 3 and found["trained_rmse"] < 0.02
    assert "leaves out 2 rows of 5" in caplog.text and "an X that reaches there" in caplog.text
    beyond = {name: column[-2:] for name, column in rows.items()}
    found = kriglet.verify(folder, "host", queries=50, data=beyond).summary["data"]
    assert found == {"loss": None, "compared": 0}
    model = kriglet.load(folder / "model.kriglet")
    for ask, given in ((model.predict, x[-2:]), (model.predict_table, kriglet.read_table(beyond))):
        caplog.clear()
        ask(given)
        assert "answers there as at the edge" in caplog.text


def test_export_warns_of_a_deviation_without_the_noise(frozen, tmp_path, caplog):
    model = kriglet.load(frozen / "export-converted/model.kriglet")
    model.facts["std_includes_noise"] = False
    kriglet.export(model, tmp_path)
    assert caplog.text.count("leaves out the noise") == 1
    header = (tmp_path / "lib/model/model_model.h").read_text()
    assert "deviation that the original model gives" in header


def test_the_frozen_model_opens_and_exports(frozen, tmp_path):
    """It is sin(x) with the deviation 0.1 + x / 100, converted from 20 points from 0 to 6."""
    model, x = kriglet.load(frozen / "export-converted/model.kriglet"), np.linspace(0, 6, 50)
    own = on_node(kriglet.export(model, tmp_path), x[:, None], "host")
    for found in (model.predict(x, return_std=True), (own["mean"], own["std"])):
        np.testing.assert_allclose(found, (np.sin(x), 0.1 + x / 100), atol=0.02)
    assert list(kriglet.figures(model)) == ["mean"]


def test_the_readmes_lines(plain, tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    (code,) = [b for b in re.findall(r"```python\n(.*?)```", readme, re.S) if "convert(" in b]
    monkeypatch.chdir(tmp_path)
    exec(code, {"X": plain[0].X_train_, "y": plain[0].y_train_})
    assert capsys.readouterr().out == "True\n"
