from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_table


def times(*cells, name="time", **options):
    return read_table({name: list(cells)}, ReadOptions(**options)).times(name)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-25T18:30:00", "2024/3/25 18:30", "25/03/2024 18:30", "3/25/2024 6:30 PM"),
        *(
            "25.03.2024 18.30.00",
            "25-Mar-24 18:30",
            "March 25th, 2024 6:30pm",
            "25 mars 2024 18h30",
        ),
        *("25. März 2024, 18:30", "Mon, 25 Mar 2024 18:30:00 GMT", "2024年3月25日 18:30"),
        *("2024-03-25T19:30+01:00", "2024-03-25 13:30:00-0500", "2024-03-25 19:30 CET"),
        *("20240325T183000Z", "202403251830", "1711391400", "1711391400000", "45376.770833333"),
    ],
)
def test_spellings_of_one_instant(text):
    read = times(text)
    assert read.is_date
    assert read.seconds[0] == utc(2024, 3, 25, 18, 30)


def test_midnight_and_noon():
    read = times("1/31/2024 12:00 AM", "1/31/2024 12:00 PM", "1/31/2024 24:00", "")
    assert_array_equal(read.seconds - utc(2024, 1, 31), [0, 43200, 86400, np.nan])


def test_day_and_month_that_may_be_either_need_the_flag():
    with pytest.raises(InputError, match=r'column "time": "01/02/2024" .* --date-order dmy'):
        times("01/01/2024", "01/02/2024")
    assert times("01/02/2024", date_order="dmy").seconds[0] == utc(2024, 2, 1)
    assert times("01/02/2024", date_order="mdy").seconds[0] == utc(2024, 1, 2)
    assert times("01/02/2024", "13/02/2024").seconds[0] == utc(2024, 2, 1)
    assert times("01/02/2024", "02/13/2024").seconds[0] == utc(2024, 1, 2)


def test_a_short_year_that_may_come_first_needs_the_flag():
    with pytest.raises(InputError, match="--date-order ymd"):
        times("24-03-08", "24-03-09")
    assert times("24-03-08", date_order="ymd").seconds[0] == utc(2024, 3, 8)
    assert times("24/03/08", "25/03/08").seconds[0] == utc(2008, 3, 24)


def test_rows_that_where_leaves_out_still_settle_the_order(read):
    table = read("k,day\na,01/02/2024\nb,13/02/2024\n", where="k=a")
    assert table.numbers("day")[0] == utc(2024, 2, 1)


@pytest.mark.parametrize("wrong", ["30/02/2024", "02/14/2024", "14/02/2024 25:00", "soon"])
def test_a_date_that_does_not_exist_is_named(wrong):
    with pytest.raises(InputError, match=f'row 3, column "time": "{wrong}" is not a date'):
        times("13/02/2024", "15/02/2024", wrong)


@pytest.mark.parametrize(
    "text",
    [
        "Date;Time;v\n25/03/2024;18.00.00;1\n",
        "time,v,day\n6 pm,1,2024-03-25\n",
        "date,hour,v\n20240325,18,1\n",
        "Year,Month,Day,Hour,v\n2024,3,25,18,1\n",
        "year,month,day,time,v\n2024,3,25,18:00,1\n",
    ],
)
def test_a_time_spread_over_columns_is_put_together(read, text):
    table = read(text)
    column = table.find("time")
    assert table.times(column).seconds[0] == utc(2024, 3, 25, 18)
    assert set(table.columns) - set(table.time_columns(column)) == {"v"}


def test_two_columns_can_be_named(read):
    table = read("from,until,at\n2024-03-25,2024-03-26,18:00\n")
    with pytest.raises(InputError, match=r"--time DATE\+TIME"):
        table.times("at")
    assert table.times(table.find("time", "UNTIL+at")).seconds[0] == utc(2024, 3, 26, 18)


def test_a_spreadsheets_days_may_count_seconds():
    assert_array_equal(np.diff(times(*(45376.5 + np.arange(8) * 7 / 86400)).seconds), 7)
    assert not times(*(45376.5 + np.arange(8) / 128)).is_date


def test_plain_numbers_stay_as_they_are():
    read = times(27900, 28800.5)
    assert not read.is_date
    assert read.format() == ["27900", "28800.5"]


def test_an_address_is_not_a_date():
    assert read_table({"street": ["Old Mill 12"], "frame": [1]}).find("time") == "frame"


def test_offsets_give_both_the_instant_and_the_local_clock():
    read = times("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00")
    assert np.diff(read.seconds) == 3600
    assert_array_equal(read.local % 86400, [3600, 10800])
    assert read.format([read.seconds[1] + 60]) == ["2024-03-31 03:01:00+02:00"]
    with pytest.raises(InputError, match=r"row 2.*no UTC offset.*--time-zone"):
        times("2024-03-31T01:00+01:00", "2024-03-31T03:00")


@pytest.mark.parametrize("minutes", [60, 15, 7])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("start", [(2024, 3, 30, 22), (2024, 10, 26, 22)])
def test_clock_changes_are_undone_for_each_sensor(minutes, direction, start):
    true = np.repeat(utc(*start) + 60 * np.arange(0, 360, minutes), 2)[::direction]
    clock = [f"{datetime.fromtimestamp(t, ZoneInfo('Europe/Paris')):%F %R}" for t in true]
    columns = {"time": clock, "sensor": ["a", "b"] * (len(true) // 2)}
    read = read_table(columns, ReadOptions(time_zone="Europe/Paris")).times("time")
    assert_array_equal(read.seconds, true)
    assert [text[:16] for text in read.format()] == clock


def test_clock_times_that_cannot_be_placed_are_reported(caplog):
    times("2024-10-27 01:30", "2024-10-27 02:30", time_zone="europe/paris")
    assert "row 2" in caplog.text
    assert "twice" in caplog.text
    with pytest.raises(InputError, match=r"skipped this time.*\+01:00"):
        times("2024-03-31 02:30", time_zone="Europe/Paris")
    assert times("2024-03-31 02:30", time_zone="+01:00").seconds[0] == utc(2024, 3, 31, 1, 30)
    with pytest.raises(InputError, match="--time-zone"):
        times("2024-03-31 02:30", time_zone="Paris")


def test_a_frame_keeps_its_index_and_zone():
    index = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris")
    table = read_table(pd.DataFrame({"v": range(4)}, index))
    read = table.times(table.find("time"))
    assert_array_equal(read.seconds, [stamp.timestamp() for stamp in index])
    assert_array_equal(read.local % 86400 / 3600, [1, 2, 2, 3])


@settings(max_examples=40)
@given(
    st.datetimes(datetime(1950, 1, 1), datetime(2090, 1, 1)),
    st.sampled_from(["%d/%m/%Y %H:%M:%S.%f", "%d %B %Y %I:%M:%S.%f %p", "%Y-%m-%dT%H:%M:%S.%f"]),
)
def test_what_strftime_writes_is_read_back(moment, pattern):
    read = times(moment.strftime(pattern), date_order="dmy")
    assert_allclose(read.seconds, moment.replace(tzinfo=UTC).timestamp(), rtol=0, atol=1e-6)
    assert abs(datetime.fromisoformat(read.format()[0]) - moment) <= timedelta(microseconds=1)
