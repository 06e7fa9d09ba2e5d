import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_sensors, read_series, read_table

D = "2024-01-01"
LONG = [f"{D} 00:00,01,1", f"{D} 00:00,b,2", f"{D} 01:00,01,3", f"{D} 03:00,01,5", f"{D} 03:00,b,6"]


@pytest.mark.parametrize(
    "lines",
    [
        ["time,sensor,count", *LONG],
        ["when,place,cars", *(LONG[k] for k in (3, 1, 0, 4, 2, 2))],
        LONG,
        ["time,01,b,Total", f"{D} 03:00,5,6,11", f"{D} 00:00,1,2,3", f"{D} 01:00,3,,3"],
        ["id,date,time,01,b", f"1,{D},00:00,1,2", f"2,{D},01:00,3,", f"3,{D},03:00,5,6"],
        [f"site,{D} 00:00,{D} 01:00,{D} 03:00", "01,1,3,5", "b,2,,6"],
        ["site,date,00:00,01:00,03:00", f"01,{D},1,3,5", f"b,{D},2,,6"],
    ],
)
def test_every_layout_gives_the_same_matrix(read, lines):
    series = read_series(read("\n".join(lines)))
    assert series.sensors == ["01", "b"]
    assert series.step == 3600
    assert series.times.format() == [f"{D} 0{hour}:00:00" for hour in range(4)]
    assert_array_equal(series.values, [[1, 2], [3, np.nan], [np.nan, np.nan], [5, 6]])


def test_readings_that_disagree_are_averaged_with_a_warning(read, caplog):
    series = read_series(read("\n".join(["time,sensor,count", *LONG, f"{D} 00:00,b,4"])))
    assert series.values[0, 1] == 3
    assert "in 1 case, a sensor has different readings" in caplog.text


@pytest.mark.parametrize(
    ("time", "step", "rows"),
    [([0, 1.3, 2.1, 7.7], None, 4), ([0, 0.1, 0.2, 0.5], 0.1, 6), ([0, 1, 2, 9e8], None, 4)],
)
def test_there_is_a_step_only_where_times_keep_to_one(time, step, rows):
    series = read_series(read_table({"t": time, "a": [1, 2, 3, 4]}))
    assert (series.step, len(series.values)) == (step, rows)


def test_the_hour_that_comes_twice_keeps_both_readings(read):
    rows = "".join(f"2024-10-27 0{h}:00,{n}\n" for n, h in enumerate((1, 2, 2, 3)))
    series = read_series(read("time,a\n" + rows, time_zone="Europe/Berlin"))
    assert_array_equal(series.values[:, 0], range(4))
    assert_array_equal(series.times.local % 86400 // 3600, [1, 2, 2, 3])


def test_several_columns_of_readings_need_value(read):
    table = read("time,sensor,cars,bikes\n0,a,1,2\n1,a,3,4\n")
    with pytest.raises(InputError, match=r'"cars", "bikes". Pass --value'):
        read_series(table)
    assert_array_equal(read_series(table, value="BIKES").values, [[2], [4]])


def test_a_long_table_with_numbers_for_ids_is_not_taken_for_a_wide_one(read):
    table = read("time,loop,n\n0,101,1\n0,102,2\n1,101,3\n1,102,4\n")
    with pytest.raises(InputError, match="--sensor"):
        read_series(table)
    assert_array_equal(read_series(table, sensor="loop").values, [[1, 2], [3, 4]])


def test_sensors_are_located_by_id():
    sensors = read_sensors({"stop_id": ["7", "b", "b"], "x_m": [1, 3, 3], "y_m": [2, 4, 4]})
    assert not sensors.geographic
    assert_array_equal(sensors.locate(["B", "007", "c"]), [[3, 4], [1, 2], [np.nan, np.nan]])
    assert np.isnan(sensors.locate(["7", "007"])[1]).all()


def test_sensors_take_the_options_of_their_readings():
    columns = {"code": ["a"], "x": [500000], "y": [0]}
    sensors = read_sensors(columns, ReadOptions(crs="32631", where="year=2017"), sensor="loop")
    assert sensors.geographic
    assert_array_equal(sensors.positions.round(6), [[0, 3]])


def test_a_sensor_in_two_places_is_refused():
    with pytest.raises(InputError, match='row 2: sensor "a" has a second'):
        read_sensors({"id": ["a", "a"], "lat": [50, 51], "lon": [5, 5]})


@pytest.mark.parametrize("labels", [["sky"], ["sky", "detail"]])
@pytest.mark.parametrize("value", [None, "cars"])
def test_a_reading_repeated_under_each_weather_is_one_sensor(labels, value):
    random = np.random.default_rng(0)
    cars, rows = random.poisson(80, 100), np.repeat(range(100), random.integers(1, 4, 100))
    columns = {"time": 3600 * rows, "cars": cars[rows]}
    columns |= {name: random.choice(["sun", "mist", "rain"], len(rows)) for name in labels}
    series = read_series(read_table(columns), value=value)
    assert series.sensors == ["cars"] and series.values[:, 0].tolist() == cars.tolist()


@pytest.mark.parametrize("other", ["North", "north.", "ｎｏｒｔｈ"])
def test_a_sensor_spelt_two_ways_gets_a_warning_unless_both_report_at_once(read, caplog, other):
    rows = "time,sensor,count\n1,north,5\n2,north,6\n"
    assert read_series(read(f"{rows}2,{other},7\n")).sensors == ["north", other]
    assert "two sensors" not in caplog.text
    read_series(read(f"{rows}3,{other},7\n"))
    assert f'"north" and "{other}" are taken for two sensors' in caplog.text


def test_times_that_may_be_a_spreadsheets_dates_get_advice_that_works(read, caplog):
    rows = "45362,5\n45362.25,6\n45362.5,7\n"
    assert read_series(read(f"date,north\n{rows}")).times.format()[1] == "2024-03-11 06:00:00"
    read_series(read("time,north\n1,5\n2,6\n"))
    assert "plain numbers" not in caplog.text
    assert read_series(read(f"time,north\n{rows}")).step == 0.25
    assert 'head their column "date"' in caplog.text
