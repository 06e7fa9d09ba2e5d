"""From tables to frames."""

import logging

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.flows.framing import Framing
from kriglet.trainer.tables import read_table
from kriglet.trainer.trajectories.columns import TrackColumns


def cut(source, frame=1, **names):
    table = read_table(source)
    return Framing.suiting(table, TrackColumns.find(table, **names), frame).frames(table)[0]


def two_vehicles():
    t = np.arange(6)
    first = pd.DataFrame({"id": "a", "time": t, "x": 2.0 * t, "y": 0.0})
    return pd.concat([first, pd.DataFrame({"id": "b", "time": t, "x": 5.0, "y": -3.0 * t})])


def test_a_frame_holds_each_vehicles_mean_position_and_velocity():
    frames = cut(two_vehicles(), 3)
    assert frames.sizes.tolist() == [2, 2]
    assert frames.positions.tolist() == [[2, 0], [5, -3], [8, 0], [5, -12]]
    assert frames.velocities.tolist() == [[2, 0], [0, -3]] * 2


def test_the_order_of_rows_and_exact_repeats_do_not_matter():
    table = two_vehicles()
    frames = cut(pd.concat([table, table[:3]]).sample(frac=1, random_state=0), 3)
    assert sorted(frames.positions.tolist()) == sorted(cut(table, 3).positions.tolist())


def test_ngsim_columns_are_recognised():
    tenths = np.arange(10)
    table = {
        "Vehicle_ID": [7] * 10,
        "Frame_ID": tenths + 13,
        "Global_Time": 1118846980000 + 100 * tenths,
        "Local_X": 16.5 + 0 * tenths,
        "Local_Y": 35 + 4.0 * tenths,
        "Global_X": 6451137.6 + tenths,
        "Global_Y": 1873344.9 - tenths,
        "v_Vel": [40.0] * 10,
    }
    frames = cut(table, "500ms")
    assert frames.positions.tolist() == [[16.5, 43], [16.5, 63]]
    assert frames.velocities == pytest.approx(np.array([[0, 40]] * 2), abs=1e-3)


def test_sumo_angles_run_clockwise_from_north(tmp_path):
    (tmp_path / "fcd.xml").write_text(
        '<fcd-export><timestep time="0.00">'
        '<vehicle id="a" x="1" y="2" angle="90" speed="10"/>'
        '<vehicle id="b" x="3" y="4" angle="180" speed="5"/></timestep></fcd-export>'
    )
    assert cut(tmp_path / "fcd.xml").velocities == pytest.approx(np.array([[10, 0], [0, -5]]))


def test_degrees_give_metres_a_second_across_the_date_line():
    table = {"id": [1] * 3, "time": [0, 1, 2], "lat": [60.0] * 3, "lon": [179.9999, 180, -179.9999]}
    assert cut(table).velocities == pytest.approx(np.array([[5.58, 0]] * 3), abs=0.01)


def test_a_reused_id_and_a_jump_make_no_velocity(caplog):
    time = np.append(np.arange(200), 1000 + np.arange(200))
    x = time % 1000 * 1.0
    x[100:200] += 500
    with caplog.at_level(logging.INFO):
        frames = cut({"id": [1] * 400, "time": time, "x": x, "y": 0 * x})
    assert set(frames.velocities[:, 0]) == {1}
    assert frames.follows.sum() == 398
    assert "doubts 1 step" in caplog.text


def test_a_wild_position_keeps_its_reading_near_the_track():
    time = np.arange(200)
    frames = cut({"id": [1] * 200, "time": time, "x": time, "y": 5000.0 * (time == 80)})
    assert frames.velocities == pytest.approx(np.tile([1, 0], (200, 1)), abs=0.01)


def test_a_rare_fast_vehicle_is_no_jump():
    time, speed = np.append(np.arange(500), np.arange(4)), np.repeat([1, 15], [500, 4])
    frames = cut({"id": speed, "time": time, "x": time * speed, "y": 0 * time})
    assert np.sum(frames.velocities[:, 0] == 15) == 4


def test_tenths_of_a_second_fall_in_their_own_frames():
    ones = np.ones(50)
    table = {"time": np.arange(50) / 10, "x": ones, "y": ones, "vx": ones, "vy": ones}
    assert cut(table, 0.1).numbers.tolist() == list(range(50))


def test_blank_cells_are_counted(caplog):
    table = two_vehicles().reset_index(drop=True)
    table.loc[2, "x"] = np.nan
    with caplog.at_level(logging.INFO):
        assert cut(table).sizes.tolist() == [2, 2, 1, 2, 2, 2]
    assert "left out 1 of 12 rows: 1 with no position" in caplog.text


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"id": "a"}, {}, "two places at one time"),
        ({"id": range(12)}, {}, "gives no velocity"),
        ({"x": np.nan}, {}, "no complete row"),
        ({"x": 1e30}, {}, "beyond 1e"),
        ({}, {"frame": 1e-9}, "past the limit"),
        ({}, {"frame": "-1"}, "above 0"),
        ({}, {"frame": "soon"}, "above 0"),
        ({}, {"inputs": "x"}, "two columns"),
        ({}, {"inputs": "x,x"}, "named twice"),
        ({"frame": range(12)}, {"time": "frame", "frame": "2s"}, "not in seconds"),
    ],
)
def test_unusable_tables_are_refused(change, arguments, message):
    with pytest.raises(InputError, match=message):
        cut(two_vehicles().assign(**change), **arguments)


def test_a_score_counts_a_jump_and_gives_the_figure_without_it():
    time, noise = np.arange(200), np.random.default_rng(0).normal(0, 0.05, (2, 200))
    table = {"id": [1] * 200, "time": time, "x": time + noise[0], "y": noise[1]}
    table["y"][180] = 5000
    own = FlowPatterns(frame=1, max_patterns=1).evaluate(table)["methods"][0]
    assert own["rmse"] > 100 > 0.2 > own["rmse_undoubted"]
