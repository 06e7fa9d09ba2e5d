"""A sample saved in each way that people save one trains to the same model as the clean file."""

import dataclasses
import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.tables import ReadOptions

rng = np.random.default_rng(0)
SAMPLE = pd.DataFrame(
    {
        "site": ["Côte", "Mühle"] * 12,
        "time": pd.date_range("2024-03-08", periods=24, freq="11h"),
        "lat": rng.uniform(49.5, 49.7, 24).round(5),
        "lon": rng.uniform(6.0, 6.2, 24).round(5),
        "flow": rng.integers(300, 30_000, 24),
    }
)
CLEAN = SAMPLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def saved(frame=SAMPLE, **settings):
    return frame.to_csv(index=False, **settings)


def grouped(mark):
    return SAMPLE.assign(flow=[f"{n:,}".replace(",", mark) for n in SAMPLE.flow])


def workbook():
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        SAMPLE[:5].to_excel(book, sheet_name="Draft")
        SAMPLE.to_excel(book, sheet_name="Final", index=False, startrow=2, startcol=1)
    return file.getvalue()


def zipped():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("counts.csv", CLEAN)
    return file.getvalue()


def geojson():
    features = [
        {
            "geometry": {"type": "Point", "coordinates": [r.pop("lon"), r.pop("lat")]},
            "properties": r,
        }
        for r in SAMPLE.to_dict("records")
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, default=str)


def two_columns():
    return SAMPLE.assign(time=SAMPLE.time.dt.strftime("%d/%m/%Y"), hour=SAMPLE.time.dt.time)


IN_PARIS = SAMPLE.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
WAYS = {
    "tsv": lambda: (saved(sep="\t"),),
    "gzip": lambda: (gzip.compress(CLEAN.encode()),),
    "zip": lambda: (zipped(),),
    "xlsx": lambda: (workbook(), "--sheet", "final"),
    "parquet": lambda: (SAMPLE.to_parquet(),),
    "utf-8 mark": lambda: (CLEAN.encode("utf-8-sig"),),
    "utf-16": lambda: (saved(sep="\t", lineterminator="\r\n").encode("utf-16"),),
    "cp1252": lambda: (CLEAN.encode("cp1252"),),
    "decimal comma": lambda: (saved(sep=";", decimal=","),),
    "thousands point": lambda: (saved(grouped("."), sep=";", decimal=","),),
    "thousands comma": lambda: (saved(grouped(",")),),
    "thousands space": lambda: (saved(grouped(" "), sep=";", decimal=","),),
    "titles": lambda: (f"Counts\nYear,2024\n\n{CLEAN}",),
    "no header": lambda: (BODY, "--column-names", HEADER),
    "filler": lambda: (f"{HEADER}\n,,,,\n{BODY}\n,,,,\nTotal,,,,123\n",),
    "missing": lambda: (f"{CLEAN}a,2024-04-01,49,6,n/a\nb,2024-04-01,49,6,-1\n", "--missing", "-1"),
    "where": lambda: (f"{CLEAN}Test,2024-04-01,49,6,5\n", "--where", "site!=test"),
    "day first": lambda: (saved(date_format="%d.%m.%Y %H:%M"),),
    "month first": lambda: (saved(date_format="%m/%d/%Y %I:%M %p"),),
    "date and time": lambda: (saved(two_columns()),),
    "offsets": lambda: (saved(SAMPLE.assign(time=IN_PARIS)),),
    "zone": lambda: (
        saved(SAMPLE.assign(time=IN_PARIS.dt.tz_localize(None))),
        *("--time-zone", "Europe/Paris"),
    ),
}


@pytest.fixture
def train(cli, tmp_path):
    """Train on some content, and return the model's predictions at the clean sample's rows."""
    from kriglet.trainer.core.model import load

    def run(content, *flags, inputs="lat,lon,time"):
        path, model = tmp_path / "counts", tmp_path / "m.kriglet"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = "-" if content == "" else path
        flags += ("--inputs", inputs, "--target", "flow", "--kernel", "matern32", "--jobs", 1)
        result = cli("train", "tree", source, "-o", model, *flags)
        assert result.status == 0, result.err
        seconds = (SAMPLE.time - pd.Timestamp(0)).dt.total_seconds()
        queries = np.column_stack([SAMPLE.lat + 0.01, SAMPLE.lon, seconds])
        return np.array(load(model).predict(queries, return_std=True)).tolist()

    return run


_clean_predictions = []  # trained once for the module


@pytest.fixture
def clean(train):
    if not _clean_predictions:
        _clean_predictions.extend(train(CLEAN))
    return _clean_predictions


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_trains_the_same_model(train, clean, way):
    assert train(*WAYS[way]()) == clean


def test_so_do_other_names_geojson_and_standard_input(train, clean, monkeypatch):
    assert train(f"{HEADER.upper()}\n{BODY}") == clean
    assert train(geojson(), inputs="latitude,longitude,time") == clean
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert train("") == clean


def test_one_changed_count_trains_another_model(train, clean):
    assert train(saved(SAMPLE.assign(flow=SAMPLE.flow + (SAMPLE.index == 3)))) != clean


@pytest.mark.parametrize(
    "flags",
    [("--decimal", "x"), ("--encoding", "x"), ("--delimiter", "ab"), ("--header-row", "-1")],
)
def test_a_wrong_flag_is_one_line_and_status_2(cli, tmp_path, flags):
    result = cli("train", "tree", __file__, "--target", "y", "-o", tmp_path / "m", *flags)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert flags[0] in result.err


def test_every_option_has_a_flag_and_other_arguments_stay():
    names = {field.name for field in dataclasses.fields(ReadOptions)} - {"side_table"}
    assert {flag.opts[0][2:].replace("-", "_") for flag in read_flags()} == names
    arguments = {"target": "y", "sheet": "2", "where": ("a=1",), "crs": None}
    assert pop_read_options(arguments) == ReadOptions(sheet="2", where=["a=1"])
    assert arguments == {"target": "y"}


def test_crs_with_plain_inputs_gets_a_warning(caplog):
    pop_read_options({"crs": "EPSG:27700", "inputs": "easting,northing"})
    assert "--lat NORTHING --lon EASTING" in caplog.text


def test_the_flags_import_no_heavy_library():
    code = "import sys, kriglet.cli.reading as r; r.read_flags(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_flag_given_twice_gets_a_warning(cli, tmp_path):
    (table := tmp_path / "t.csv").write_text(
        "x,a,b\n" + "".join(f"{k},{k},{-k}\n" for k in range(9))
    )
    flags = [
        "--inputs",
        "a",
        "--inputs",
        "x",
        "--target",
        "a",
        "--target",
        "b",
        "--missing",
        "p",
        "--missing",
        "q",
    ]
    err = cli("train", "tree", table, *flags, "-o", tmp_path / "m.kriglet").err
    assert '--target is given 2 times, and only the last counts: "b". A model has one' in err
    assert "join them with commas" in err and "--missing is given" not in err
