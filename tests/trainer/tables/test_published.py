"""Files byte for byte as agencies published them, against pandas told everything about them."""

import numpy as np
import pandas as pd
import pytest
import shapefile
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

from kriglet.trainer.tables import ReadOptions, read_series, read_table


@pytest.fixture
def folder(data):
    return data / "as_published"


def seconds(texts, pattern):
    return (pd.to_datetime(texts, format=pattern) - pd.Timestamp(0)).dt.total_seconds()


def test_air_quality(folder, caplog):
    path = folder / "AirQualityUCI.csv"
    read_table(path).numbers("T")
    assert "--missing -200" in caplog.text
    true = pd.read_csv(path, sep=";", decimal=",", usecols=range(15)).dropna(how="all")
    values = true.iloc[:, 2:].replace(-200, np.nan).to_numpy()
    text, sheet = (
        read_series(read_table(path.with_suffix(suffix), ReadOptions(missing=[-200])))
        for suffix in (".csv", ".xlsx")
    )
    for series in (text, sheet):
        assert series.sensors == list(true.columns[2:])
        assert_array_equal(series.times.seconds, seconds(true.Date + true.Time, "%d/%m/%Y%H.%M.%S"))
    assert_array_equal(text.values, values)
    assert_allclose(sheet.values, values, rtol=0, atol=0.51)  # the CSV is the sheet, rounded
    assert sheet.values[0, 3] == 11.881723488680304


def test_montreal_bikes(folder):
    path = folder / "montreal_bikes_2012.csv"
    true, series = pd.read_csv(path, sep=";", encoding="latin-1"), read_series(read_table(path))
    assert series.sensors == list(true.columns[1:])
    assert_array_equal(series.times.seconds, seconds(true.Date, "%d/%m/%Y"))
    assert_array_equal(series.values, true.iloc[:, 1:])


def test_toronto_weather(folder):
    path = folder / "eng-hourly-01012012-01312012.csv"
    true, table = pd.read_csv(path, skiprows=15), read_table(path)
    assert table.columns == list(true.columns)
    assert_array_equal(
        table.times(table.find("time")).seconds, seconds(true["Date/Time"], "ISO8601")
    )
    for column in true.select_dtypes("number"):
        assert_array_equal(table.numbers(column), true[column])


def test_trento_toll_gate(folder):
    path = folder / "RDT_55.csv"
    true, series = pd.read_csv(path, sep=";", header=None), read_series(read_table(path))
    assert (series.sensors, series.step) == (["[1] Uscita casello", "[2] Entrata casello"], 300)
    rows = np.searchsorted(series.times.seconds, seconds(true[3], "ISO8601"))
    assert_array_equal(series.values[rows, true[1].map(series.sensors.index)], true[2])
    assert np.isfinite(series.values).sum() == len(true)


def test_victorian_signal_sites(folder):
    path = folder / "SCATSSiteListingSpreadsheet_VicRoads.xls"
    true, table = pd.read_excel(path, 1, header=9, engine="calamine"), read_table(path)
    assert table.columns == [name.strip() for name in true.columns]
    assert_array_equal(table.numbers("site number"), true["Site Number"])
    assert [table.text(column)[0] for column in table.columns[::2]] == ["964", "INT", "095G08"]


def test_the_british_grid_agrees_with_the_published_degrees(data):
    table = read_table(data / "uk_traffic/aadf_2017.csv.gz", ReadOptions(crs="EPSG:27700"))
    published = table.complete(["latitude", "longitude"])[0]
    assert np.median(np.abs(table.positions() - published)) < 5e-5


def test_a_minute_report_without_its_summary(folder):
    path = folder / "pm_minute_report.XLS"
    sheet, series = (
        pd.read_excel(path, header=None, engine="calamine"),
        read_series(read_table(path)),
    )
    true = sheet[pd.to_datetime(sheet[0], errors="coerce", format="ISO8601").notna()]
    assert (len(true), series.step, series.sensors) == (1440, 60, ["PM10_CONTIN", "PM25_T640"])
    assert_array_equal(series.values, true[[3, 6]].astype(float))


def test_walker_lake(folder):
    table, true = read_table(folder / "walker.dat"), np.loadtxt(folder / "walker.dat", skiprows=8)
    values = np.column_stack([table.numbers(column) for column in table.columns])
    assert_array_equal(values, np.where(true == -999, np.nan, true))


def test_philadelphia_bicycle_counts(folder):
    path = folder / "DVRPC_Bicycle_Counts.zip"
    table, true = read_table(path), shapefile.Reader(path)
    points = np.array([shape.points[0] for shape in true.shapes()])
    placed = (np.abs(points) < 1e38).all(axis=1)
    degrees = np.transpose(transform("EPSG:26918", "EPSG:4326", *points[placed].T))
    assert_allclose(table.positions()[placed], degrees[:, ::-1], rtol=0, atol=2e-5)
    assert np.isnan(table.positions()[~placed]).all()
    assert_array_equal(table.numbers("AADB"), [record["AADB"] for record in true.records()])
    assert list(table.text("ROAD")) == [
        " ".join(record["ROAD"].split()) for record in true.records()
    ]
