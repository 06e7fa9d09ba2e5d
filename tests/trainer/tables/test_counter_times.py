"""Time as counters publish it."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_series, read_table

HOURS = pd.date_range("2025-03-13", periods=72, freq="h")
COUNTS = np.arange(72) * 7 % 31


def seconds(index):
    return np.array((index - pd.Timestamp(0)).total_seconds())


def series_of(columns, counts=False, **options):
    return read_series(read_table(columns, ReadOptions(**options)), counts=counts)


def assert_hourly(series, hours=HOURS):
    assert_array_equal(series.times.local, seconds(hours))
    assert_array_equal(series.values, COUNTS[:, None])


def twelve(hour):
    return f"{(hour - 1) % 12 + 1}", "am" if hour % 24 < 12 else "pm"


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("hour", lambda h: f"{h}:00-{h}:59"),
        ("period", lambda h: f"{h:02}:00 – {h + 1:02}:00"),
        ("slot", lambda h: f"{h}-{h + 1}"),
        ("slot", lambda h: f"{h:02}00-{h + 1:02}00"),
        ("Zeitraum", lambda h: f"{h} bis {h + 1} Uhr"),
        ("heure", lambda h: f"{h:02}h-{(h + 1) % 24:02}h"),
        ("time", lambda h: "{}{} to {}{}".format(*twelve(h), *twelve(h + 1))),
        ("time", lambda h: "{0}:00-{2}:00 {3}".format(*twelve(h), *twelve(h + 1))),
        ("time", lambda h: f"{h}00"),
    ],
)
def test_a_range_of_hours_stands_for_its_start(name, spell):
    columns = {"date": HOURS.strftime("%F"), name: list(map(spell, HOURS.hour)), "a": COUNTS}
    assert_hourly(series_of(columns))


@pytest.mark.parametrize(
    "form",
    ["{0:%F %R}-{1:%R}", "{0:%F %R}-{0:%H}:59", "{0:%d.%m.%Y %R} - {1:%d.%m.%Y %R}", "{0:%c}"],
)
def test_a_range_after_a_date_is_not_an_offset(form):
    times = [form.format(hour, hour + pd.Timedelta("1h")) for hour in HOURS]
    series = series_of({"time": times, "a": COUNTS})
    assert_hourly(series)
    assert not series.times.has_offsets


@pytest.mark.parametrize("heading", ["{0}:00-{0}:59", "{0}-{1}", "h{0:02}"])
def test_hours_across_the_top(heading):
    columns = {heading.format(h, h + 1): COUNTS[h::24] for h in range(24)}
    assert_hourly(series_of({"date": HOURS[::24].strftime("%F"), **columns, "Total": [1, 2, 3]}))


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_a_day_that_ends_at_midnight(midnight):
    clock = [*(f"{h:02}:00" for h in range(1, 24)), midnight] * 3
    series = series_of({"date": HOURS.strftime("%F"), "time": clock, "a": COUNTS})
    assert_hourly(series, HOURS + pd.Timedelta("1h"))


def from_six():
    true = HOURS + pd.Timedelta("6h")
    return pd.DataFrame(
        {"date": HOURS.strftime("%F"), "time": true.strftime("%R"), "a": COUNTS}
    ), true


def test_a_dates_rows_may_run_past_midnight(caplog):
    frame, true = from_six()
    assert_hourly(series_of(frame), true)
    assert "run past midnight, first at row 19" in caplog.text
    assert_hourly(series_of(frame[::-1]), true)
    parts = {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": true.hour}
    assert_hourly(series_of(parts | {"a": COUNTS}), true)
    assert_array_equal(series_of(frame[20:]).times.local, seconds(true[20:]))
    assert_array_equal(series_of(frame, where="time=03:00").times.local, seconds(true[21::24]))
    long = pd.concat([frame.assign(sensor=name) for name in "xy"]).sort_values(
        "date", kind="stable"
    )
    assert_array_equal(series_of(long).values, np.c_[COUNTS, COUNTS])


@pytest.mark.parametrize(
    "order", [lambda f: f.sample(frac=1, random_state=0), lambda f: f.sort_values(["date", "time"])]
)
def test_rows_in_another_order_keep_their_dates(order, caplog):
    clock = [f"{h}:00" for h in HOURS.hour]
    frame = pd.DataFrame({"date": HOURS.strftime("%F"), "time": clock, "a": COUNTS})
    assert_hourly(series_of(order(frame)))
    assert "midnight" not in caplog.text


def test_whole_stamps_that_run_past_midnight_are_called_ambiguous(caplog):
    frame, _ = from_six()
    series_of({"time": frame.date + " " + frame.time, "a": COUNTS})
    assert "passes midnight at row 19" in caplog.text and "ambiguous" in caplog.text


def test_times_of_day_alone_count_on_past_midnight():
    times = read_table({"time": ["23:58", "23:59", "00:00", "00:01"]}).times("time")
    assert_array_equal(np.diff(times.seconds), 60)


def test_auckland(data, caplog):
    path = data / "auckland/hourly_counts.csv.gz"
    true, series = pd.read_csv(path), read_series(read_table(path), counts=True)
    # The rows follow the clock without a break, but for one hour that it skipped.
    hours = true.hour.str.split(":").str[0].astype(int)
    offsets = 24 * (hours.diff() < 0).cumsum() + hours - 6
    assert series.sensors == list(true.columns[3:])
    assert series.times.take([0]).format() == ["2019-01-01 06:00:00"]
    assert_array_equal(series.values[offsets], true.iloc[:, 3:])
    assert "out of step with the rows around it" in caplog.text


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(("step", "jitter"), [(3600, (-20, 21)), (60, (-5, 6)), (900, (0, 50))])
def test_jitter_is_taken_out(layout, step, jitter):
    true, rng = seconds(HOURS)[0] + step * np.arange(72), np.random.default_rng(0)
    frames = [
        pd.DataFrame({"time": (true + rng.integers(*jitter, 72)).astype("M8[s]"), "v": COUNTS})
        for _ in range(3)
    ]
    long = pd.concat(frame.assign(sensor=f"s{k}") for k, frame in enumerate(frames))
    series = series_of(frames[0] if layout == "wide" else long)
    assert series.step == step
    assert_array_equal(series.times.local, true)
    assert (series.values == COUNTS[:, None]).all()


@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda months, form=form: {"month": months.strftime(form)}
            for form in ("%F", "%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m", "%Y%m")
        ),
        lambda months: {"kk": [format_date(m, "LLLL y", "fi") for m in months]},
        lambda months: {"year": months.year, "month": months.month},
        lambda months: {
            "Jahr": months.year,
            "month": [format_date(m, "LLLL", "de") for m in months],
        },
    ],
)
def test_months_are_steps(spell):
    months = pd.date_range("2018-01-01", periods=30, freq="MS")
    series = series_of({**spell(months.delete(7)), "a": np.delete(COUNTS[:30], 7)})
    assert series.months == 1
    assert_array_equal(series.times.local, seconds(months))
    assert_array_equal(series.values[:, 0], np.where(np.arange(30) == 7, np.nan, COUNTS[:30]))


def test_months_across_the_top():
    names = [format_date(datetime(2020, month, 1), "MMM", "fr") for month in range(1, 13)]
    columns = {"année": range(2018, 2024)} | {name: COUNTS[k::12] for k, name in enumerate(names)}
    assert_hourly(series_of(columns), pd.date_range("2018-01-01", periods=72, freq="MS"))


def test_a_clock_of_twelve_hours_is_doubted(caplog):
    series_of({"date": ["2025-03-13"] * 3, "time": ["11:00", "12:00", "1:00"], "a": [1, 2, 3]})
    assert "add am and pm" in caplog.text


def test_quarters_and_month_ends():
    assert series_of({"t": ["2020-Q4", "Q1 2021", "2021Q2"], "a": [1, 2, 3]}).months == 3
    ends = series_of({"t": ["2023-12-31", "2024-01-31", "2024-03-31"], "a": [1, 2, 3]})
    assert ends.times.format()[2] == "2024-02-29 00:00:00"


def spring(*hours):
    return {"time": [f"2025-03-09 0{hour}:00" for hour in hours], "a": COUNTS[: len(hours)]}


def test_the_skipped_hour(caplog):
    zone = "America/Los_Angeles"
    assert_array_equal(series_of(spring(0, 1, 2, 3, 4), time_zone=zone).values.T, [[0, 7, 21, 28]])
    assert "in row 3, clocks skipped this time, so it is left out" in caplog.text
    assert_array_equal(series_of(spring(0, 1, 2, 4), time_zone=zone).values.T, [[0, 7, 14, 21]])


def test_of_two_counts_for_one_hour_the_first_is_kept(caplog):
    series = series_of(spring(0, 1, 3, 3, 4), counts=True, time_zone="America/Los_Angeles")
    assert_array_equal(series.values.T, [[0, 7, 14, 28]])
    assert 'first "a" at 2025-03-09 03:00:00-07:00; the first is kept' in caplog.text


@pytest.mark.parametrize(
    "language",
    "fr de es it pt nl ca sv da nb fi pl cs hr hu ro lt el tr ru uk he ar hi id ja ko zh".split(),  # noqa: SIM905
)
def test_dates_as_each_language_writes_them(language):
    moments = [datetime(2024, month, 12 + month, 18, 30) for month in range(1, 13)]
    for form in ("full", "medium", "EEE d MMM y"):
        texts = [f"{format_date(moment, form, language)} 18:30" for moment in moments]
        table = read_table({"a": range(12), "?": texts})
        assert_array_equal(
            table.times(table.find("time")).local, seconds(pd.DatetimeIndex(moments))
        )


def test_a_month_that_languages_disagree_on_needs_other_words():
    with pytest.raises(InputError, match='"november", "october" in different languages'):
        read_table({"t": ["3 listopada 2025"]}).times("t")
    assert read_table({"t": ["wtorek, 4 listopada 2025"]}).times("t").format()[0][:7] == "2025-11"


def test_where_may_leave_out_the_row_whose_date_is_none(read):
    table = read("date,time,kind\n20240301,06:00,a\n9999,07:00,b\n", where=["kind=a"])
    assert table.times("date").format() == ["2024-03-01 06:00:00"]
