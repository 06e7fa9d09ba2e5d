"""A node that keeps learning, from the command line and from a sketch."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from kriglet.hil.toolchain import HOST, WARNINGS

SKETCH = r"""
#include <stdio.h>
#include "KrigletForecaster.h"
#include "model_model.h"
int main()
{
    kg::SpaceTime node({model_blob, MODEL_BLOB_WORDS, 0}, -1e300, 1e300);
    kg_port port = {};
    double time, watts, celsius;
    if (node.start(port) != KG_OK) return 1;
    while (scanf("%lf %lf %lf", &time, &watts, &celsius) == 3) {
        node.expect_inputs(time, &celsius, 1);
        kg::Prediction next = node.forecast(time);
        node.set_inputs(time, &celsius, 1);
        printf("%f %f %d\n", next.mean, next.low, node.is_alarm(node.observe(time, watts)));
    }
}
"""


@pytest.fixture(scope="module")
def rows():
    rng, hours = np.random.default_rng(0), np.arange(24 * 20)
    celsius = np.round(20 + 5 * np.sin(hours / 3.82) + 4 * np.sin(hours / 31), 1)
    watts = np.rint(30 * np.maximum(celsius - 20, 0) + rng.poisson(40, len(hours)))
    watts[-100] += 400  # before the days of record heat, which are events too
    celsius[-60:-55] = np.nan
    times = pd.date_range("2025-03-03", periods=len(hours), freq="h")
    return pd.DataFrame({"time": times, "watts": watts, "celsius": celsius})


@pytest.mark.parametrize(
    ("family", "is_trained"), [("counts", False), ("spacetime", False), ("spacetime", True)]
)
def test_a_node_forecasts_and_raises_alarms_as_the_model_does(
    family, is_trained, rows, cli, tmp_path
):
    first, later, model = tmp_path / "first.csv", tmp_path / "later.csv", tmp_path / "m.kriglet"
    rows[:336].to_csv(first, index=False)
    rows[336:].to_csv(later, index=False)
    source = [first] if is_trained else ["--untrained", "watts", "--step", "1h"]
    flags = ("--inputs", "celsius", "-o", model, "--device", "host", "--queries", 300, "--json")
    deployed = cli("deploy", family, *source, *flags).json
    assert deployed["passed"] and deployed["loss"] < 0.01
    found = []
    for given in ([model], [tmp_path / "m", "--device", "host"]):
        assert cli("forecast", *given, later, "--ahead", 3, "-o", tmp_path / "f.csv").status == 0
        found.append(pd.read_csv(tmp_path / "f.csv"))
    np.testing.assert_allclose(found[1]["mean"], found[0]["mean"], atol=0.5)
    assert found[0]["alarm"].equals(found[1]["alarm"]) and found[0]["alarm"][144 - 100]
    assert cli("export", model, "-o", tmp_path / "m", "--json").json["state_bytes"] <= 2048


def test_the_sketchs_class_takes_inputs_and_gives_the_alarm(rows, cli, need, tmp_path):
    need("g++")
    model, folder = tmp_path / "m.kriglet", tmp_path / "node"
    rows.to_csv(tmp_path / "rows.csv", index=False)
    cli(
        "train",
        "spacetime",
        "--untrained",
        "watts",
        "--step",
        "1h",
        "--inputs",
        "celsius",
        "-o",
        model,
    )
    cli("export", model, "-o", folder, "--name", "model")
    cli("forecast", folder, tmp_path / "rows.csv", "--device", "host", "-o", tmp_path / "f.csv")
    (tmp_path / "sketch.cpp").write_text(SKETCH)
    includes = [f"-I{folder}/lib/kriglet/src", f"-I{folder}/lib/model"]
    sources = [tmp_path / "sketch.cpp", "-xc", folder / "lib/model/model_model.c", "-xnone"]
    runtime = folder / "lib/kriglet/src"
    node = HOST.objects(sorted(runtime.glob("node/*.c")), [runtime])
    built = [*sources, *HOST.runtime_objects(), *node, "-o", tmp_path / "sketch"]
    subprocess.run(["g++", *WARNINGS, *includes, *built], check=True)
    seconds = (rows["time"] - pd.Timestamp(0)).dt.total_seconds()
    text = rows.assign(time=seconds).to_csv(sep=" ", header=False, index=False, na_rep="nan")
    ran = subprocess.run(
        [tmp_path / "sketch"], input=text, capture_output=True, text=True, check=True
    )
    expected = pd.read_csv(tmp_path / "f.csv")[["mean", "low", "alarm"]][:-1].to_numpy(float)
    np.testing.assert_allclose(np.loadtxt(ran.stdout.splitlines()), expected, 1e-6, 1e-3)
    assert expected[:, 2].any()
