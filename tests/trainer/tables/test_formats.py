import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, limits, read_table
from kriglet.trainer.tables.sources import unpacking

CSV = b"x,y\n1,2\n3,4\n"


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(sheets, change=lambda book: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(file)
    return file.getvalue()


def parquet(columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def features(*geometries, **extra):
    items = [{"type": "Feature", "geometry": g, "properties": {"v": 1}} for g in geometries]
    return json.dumps({"type": "FeatureCollection", "features": items, **extra})


PACKED = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"README.txt": "hello", "d/t.csv": CSV, "__MACOSX/._t.csv": "junk"}),
    "xlsx": workbook({"Notes": [["Read me"]], "Data": [["x", "y"], [1, 2], [3, 4]]}),
    "parquet": parquet({"x": [1, 3], "y": [2, 4]}),
    "json": b'[{"x": 1, "y": 2}, {"x": 3, "y": 4}]',
}


@pytest.mark.parametrize("kind", PACKED)
def test_the_format_is_told_by_content(read, kind):
    assert_array_equal(read(PACKED[kind], "download").numbers("y"), [2, 4])


@pytest.mark.parametrize("kind", PACKED)
def test_a_file_that_is_cut_off_is_refused(read, kind):
    with pytest.raises(InputError, match="cut off"):
        read(PACKED[kind][:-12])


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(PACKED["gzip"])))
    assert read_table("-").where_is(1) == "standard input, row 3"


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "no.csv", "does not exist")):
        with pytest.raises(InputError, match=message):
            read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        zipped({"a.csv": CSV, "b.csv": "z\n5\n6\n"}),
        workbook({"a.csv": [["x"], [1], [2]], "b.csv": [["z"], [5], [6]]}),
    ],
    ids=["zip", "xlsx"],
)
def test_one_of_several_tables_must_be_chosen(read, tmp_path, content):
    with pytest.raises(InputError, match=r'"a.csv", "b.csv". Choose one with --sheet'):
        read(content)
    assert read(content, sheet="B.CSV").columns == read(content, sheet="2").columns == ["z"]
    assert read_table(f"{tmp_path}/t.csv#b.csv").columns == ["z"]
    with pytest.raises(InputError, match="Did you mean"):
        read(content, sheet="c.csv")


def test_a_sheet_keeps_its_types_and_merged_labels(read):
    day, evening = datetime.date(2024, 2, 1), datetime.time(18, 30)
    rows = [["Title"], [], ["site", "date", "time", "v", "w", "code"]]
    rows += [["a", day, evening, 1.234, 1.234, "1.10"], [None, day, evening, "NA", "2", "1.1"]]
    table = read(workbook({"s": rows}, lambda book: book["s"].merge_cells("A4:A5")))
    assert list(table.text("site")) == ["a", "a"]
    assert list(table.text("code")) == ["1.10", "1.1"]
    assert table.times("date").format()[0] == "2024-02-01 18:30:00"
    assert_array_equal([table.numbers("v"), table.numbers("w")], [[1.234, np.nan], [1.234, 2]])
    assert table.where_is(1).endswith("row 5")


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_frames(make):
    noon = datetime.datetime(2024, 1, 1, 12)
    table = read_table(make({"id": ["07", None], "v": [1.5, None], "t": [noon, None]}))
    assert list(table.text("id")) == ["07", ""]
    assert_array_equal(table.numbers("v"), [1.5, np.nan])
    assert_array_equal(table.numbers("t"), [1704110400, np.nan])
    assert read_table(table) is table


def test_awkward_frame_columns():
    frame = pd.DataFrame(
        {"mixed": [1, "2,5"], "kind": pd.Categorical(["a", "b"]), 3: [True, False]}
    )
    table = read_table(frame, ReadOptions(where="kind=b"))
    assert_array_equal(table.complete(["mixed", "3"])[0], [[2.5, 0]])
    assert list(
        read_table(pl.DataFrame({"k": pl.Series(["a"], dtype=pl.Categorical)})).text("k")
    ) == ["a"]


@pytest.mark.parametrize("source", [np.ones((2, 2)), {"a": [1], "b": [1, 2]}, {"a": 1}, {}, None])
def test_what_is_not_a_table_is_refused(source):
    with pytest.raises(InputError):
        read_table(source)


def test_geojson_points(read):
    table = read(features({"type": "Point", "coordinates": [6.1, 49.6, 300]}, None))
    assert_array_equal(table.positions(), [[49.6, 6.1], [np.nan, np.nan]])
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    projected = features({"type": "Point", "coordinates": [500000, 0]}, crs=crs)
    assert_allclose(read(projected).positions(), [[0, 3]], atol=1e-9)
    with pytest.raises(InputError, match="feature 1: its coordinates make no"):
        read(features({"type": "LineString", "coordinates": [[0, 0], ["a"]]}))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        (b"CDF\x01\0\0\0\0", "NetCDF"),
        (b"\x0e\x10\x43\x08\x78\x06\0\0.FIT", "a FIT activity"),
        ("ncols 2\nnrows 2\ncellsize 1\n1 2\n3 4\n", "an Esri ASCII grid"),
        ("<TrainingCenterDatabase>\n<Id>1</Id></TrainingCenterDatabase>", "a TCX activity"),
        ("<!DOCTYPE html><html><body>Sign in</body></html>", "a web page"),
        ('<counts site="1">\n<n>1</n>\n<n>2</n>\n</counts>', "XML of an unknown kind .*"),
        ('{"features": [{"attributes": {"v": 1}, "geometry": {"x": 1, "y": 2}}]}', "Esri JSON"),
        (zipped({"mimetype": "", "META-INF/manifest.xml": ""}), "an OpenDocument file"),
        (gzip.compress(b"X\n\0\0\0\x03", mtime=0), "an R data file"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, kind):
    with pytest.raises(InputError, match=f"is {kind}, which kriglet does not read"):
        read(content)


def test_gslib(read, caplog):
    rows = "".join(
        f" {k}\t {k}.125   {-999 if k == 2 else 1e31 if k == 3 else k}\r\n" for k in range(8)
    )
    table = read(
        "Soil, 2024\r\n3  8 1 1\r\nXlocation in meter\r\nYlocation in meter\r\nzinc, ppm\r\n" + rows
    )
    assert_array_equal(table.numbers(table.find("y")), np.arange(8) + 0.125)
    assert_array_equal(table.numbers("zinc"), [0, 1, np.nan, np.nan, 4, 5, 6, 7])
    assert table.where_is(0).endswith("line 6") and "stands for no value" in caplog.text
    assert_array_equal(read("my value\n1\nNA\n3\n").numbers("my value"), [1, np.nan, 3])


@pytest.mark.parametrize("kind", PACKED)
@pytest.mark.parametrize(("limit", "word"), [("MAX_ROWS", "rows"), ("MAX_COLUMNS", "columns")])
def test_every_format_keeps_to_the_limits(read, monkeypatch, kind, limit, word):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"{word}, and the limit is 1"):
        read(PACKED[kind])


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda text: zipped({"t.csv": text}),
        lambda text: parquet({"x": [text[:2000].decode()] * 1000}),
        lambda text: workbook({"s": [[f"{n}{text[:30000].decode()}"] for n in range(40)]}),
    ],
)
def test_a_small_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MiB"):
        read(pack(b"1" * (2 << 20)))


def test_a_large_packed_file_within_the_limit_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(unpacking, "_HELD_UNMEASURED", 4)
    assert_array_equal(read(PACKED["gzip"]).numbers("y"), [2, 4])


def test_one_far_off_cell_does_not_exhaust_memory(read):
    content = workbook({"s": [["x"], [1]]}, lambda book: book["s"].cell(1_000_000, 16_000, 1))
    with pytest.raises(InputError, match="cells, and the limit"):
        read(content)


def test_xml_entities_are_refused(read):
    with pytest.raises(InputError, match="XML entities"):
        read('<?xml version="1.0"?><!DOCTYPE meandata [<!ENTITY a "b">]><meandata>&a;</meandata>')
