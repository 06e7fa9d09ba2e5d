"""The flows family from the command line, and its figures."""

import io

import pandas as pd
import pytest

from kriglet.cli.figures import model_panels
from kriglet.trainer.core.model import load
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.simulated.flows import simulate


@pytest.fixture
def tracks(tmp_path):
    table = pd.DataFrame(simulate(1, patterns=2, frames=60, points=15, noise=0.5, stay=0.7).table)
    table.loc[3, "time"] = None
    table.to_csv(tmp_path / "tracks.csv", index=False)
    return tmp_path / "tracks.csv"


def test_train_then_predict_labels_every_row_that_has_a_time(cli, tracks, tmp_path):
    trained = cli("train", "flows", tracks, "--frame", 1, "-o", tmp_path / "m", "--json").json
    assert (trained["patterns"], trained["frames"]) == (2, 60)
    rows = pd.read_csv(io.StringIO(cli("predict", tmp_path / "m", tracks).out))
    assert list(rows.columns[-4:]) == ["pattern", "probability", "next_pattern", "novelty"]
    assert rows.index[rows.pattern.isna()].tolist() == [3]
    assert rows.groupby("time").pattern.first().tolist() == load(tmp_path / "m").labels_.tolist()


def test_evaluate_ranks_patterns_above_dp_gp_above_one_field(cli, tracks):
    result = cli("evaluate", "flows", tracks, "--json").json
    assert (result["training_frames"], result["test_frames"]) == (42, 18)
    scores = [row["log_likelihood"] for row in result["methods"]]
    assert scores == sorted(scores, reverse=True)


def test_a_bad_flag_gets_one_line(cli, tracks, tmp_path):
    outcome = cli("train", "flows", tracks, "--velocity", "vx,vz", "-o", tmp_path / "m")
    assert outcome.status == 2
    assert 'no column "vz"' in outcome.err.splitlines()[-1]


def test_the_figures_draw_from_the_model_alone(frozen):
    panels = model_panels(load(frozen / "flows.kriglet"))
    assert [panel.name for panel in panels] == [
        "patterns",
        "uncertainty",
        "timeline",
        "transitions",
    ]
    assert panels[0].figure.axes[0].get_title().startswith("Pattern 0")


def test_one_standing_vehicle_can_be_drawn():
    table = {"time": [0], "latitude": [60.0], "longitude": [5.0], "vx": [0.0], "vy": [0.0]}
    for panel in model_panels(FlowPatterns().fit(table)):
        panel.figure.savefig(image := io.BytesIO(), dpi=20)
        assert image.getvalue().startswith(b"\x89PNG")
