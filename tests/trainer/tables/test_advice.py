"""A flag is suggested only where it gives the right table. Columns are found by their names."""

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_series, read_table
from kriglet.trainer.tree.data.columns import read_sample

HOURS = pd.date_range("2025-03-03", periods=240, freq="h")


def message(function, *arguments):
    with pytest.raises(InputError) as error:
        function(*arguments)
    return str(error.value)


@pytest.mark.parametrize(
    "cells",
    [["lane", "street", "lane"], ["12%", "15%"], ["1", "2", "<0.5"], ["1", *"abcde"], ["1", "２"]],
)
def test_missing_is_not_suggested_for_values(cells):
    assert "--missing" not in message(read_table({"v": cells}).numbers, "v")


def test_a_date_in_an_unknown_form_is_called_so():
    table = read_table({"when": ["3 Brumaire 2025", "4 Brumaire 2025"], "a": [1, 2]})
    said = message(read_series, table)
    assert "not a date in a form that kriglet knows" in said and "--missing" not in said


def test_hours_in_an_unknown_form_are_not_taken_for_sensors():
    hours = [f"{h}:00 jusque {h}:59" for h in HOURS.hour]
    table = read_table(
        {"date": HOURS.strftime("%F"), "part": hours, "a": HOURS.day, "b": 2 * HOURS.day}
    )
    said = message(read_series, table)
    assert "seems to hold times of day" in said and "--value" not in said


def test_weekdays_and_parts_of_the_date_are_not_sensors():
    columns = {"time": HOURS, "Tag": HOURS.day_name(), "n": np.arange(240) % 11}
    assert read_series(read_table(columns)).sensors == ["n"]
    assert read_series(read_table(columns | {"Jahr": HOURS.year})).sensors == ["n"]


def test_a_sensor_may_be_called_station():
    columns = {"time": HOURS, "Station": np.arange(240) % 11, "Park": [1] * 240, "Quay": [2] * 240}
    assert read_series(read_table(columns)).sensors == ["Station", "Park", "Quay"]


def test_counts_of_lanes_are_refused_with_the_column_that_tells_them_apart():
    columns = {"time": HOURS.repeat(2), "sensor": ["a"] * 480, "lane": [1, 2] * 240}
    with pytest.raises(InputError, match=r'"lane" tells them apart.*--where'):
        read_series(read_table(columns | {"count": np.arange(480)}), counts=True)


@pytest.mark.parametrize(
    ("north", "east", "in_degrees"),
    [
        ("station_latitude_deg", "station_longitude_deg", True),
        ("SiteLat", "SiteLong", True),
        ("y", "x", False),
        ("POINT_Y", "POINT_X", False),
        ("utm_northing_m", "utm_easting_m", False),
    ],
)
def test_a_position_is_found_under_names_that_a_person_would_know(north, east, in_degrees):
    others = ("acc_x", "acc_y", "lat_error", "lon_error", "v")
    table = read_table({north: [50, 51], east: [5, 6]} | dict.fromkeys(others, (1, 2)))
    sample = read_sample(table, "v")
    assert sample.has_position == in_degrees
    assert list(sample.X.columns) == ([north, east] if in_degrees else [east, north])


def test_two_positions_need_a_choice():
    table = read_table(dict.fromkeys(("start_lat", "start_lon", "end_lat", "end_lon"), (1, 2)))
    assert 'could be "start_lat", "end_lat"' in message(table.positions)


def test_text_is_told_from_numbers():
    columns = {
        "class": [" A ", "none", "NA", "", "7", "A"] * 5,
        "stray": [*map(str, range(29)), "oops"],
        "offline": ["offline"] * 25 + list("12345"),
        "percent": [f"{k}%" for k in range(30)],
        "date": ["2024-01-01"] * 30,
    }
    table = read_table(columns)
    assert [column for column in columns if table.holds_text(column)] == ["class"]
    labels, codes = table.labels("class")
    assert (labels, list(codes[:6])) == (["A", "none", "7"], [0, 1, -1, -1, 2, 0])


@pytest.mark.parametrize("cell", ["<0.5", "> 100", "≤0,1", "<LOD", "BDL"])
def test_a_reading_beyond_a_detection_limit_is_not_told_to_go_missing(cell):
    text = message(read_table({"lead": ["1.2", cell, "3.4"]}).numbers, "lead")
    assert "detection limit" in text and "--missing" not in text


@pytest.mark.parametrize("cell", ["9A", "I-95", "E45", "12/1"])
def test_a_code_among_numbers_is_pointed_to_categories(cell):
    assert "--categories" in message(read_table({"route": ["20", cell, "7"]}).numbers, "route")


def test_a_level_that_looks_like_a_blank_gets_a_remark_and_can_be_kept(caplog):
    columns = {"country": ["ZA", "NA", ""]}
    assert read_table(columns).labels("country")[0] == ["ZA"]
    assert '--not-missing "NA"' in caplog.text
    kept = read_table(columns, ReadOptions(not_missing="NA")).labels("country")
    assert kept[0] == read_table(columns).labels("country", ["NA"])[0] == ["ZA", "NA"]
    assert kept[1].tolist() == [0, 1, -1]
