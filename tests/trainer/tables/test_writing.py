import csv
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import read_table, write_table

SITES = "id,lat,lon,n\n007,49.60,6.1,3\n8,,6.2,\n"


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet", "geojson"])
def test_a_written_table_reads_back_to_the_bit(read, tmp_path, suffix):
    mean = np.array([-0.1 - 0.2, np.nan])
    std = np.array([1e-300, 1700000000001.0])
    write_table(tmp_path / f"out.{suffix}", {"mean": mean, "std": std}, read(SITES))
    table = read_table(tmp_path / f"out.{suffix}")
    assert table.columns[:6] == ["id", "lat", "lon", "n", "mean", "std"]
    assert list(table.text("id")) == ["007", "8"]
    assert_array_equal([table.numbers("mean"), table.numbers("std")], [mean, std])


def test_csv_carries_cells_as_typed(read, capsys):
    write_table("-", {"mean": [1.5, -2]}, read(SITES))
    assert capsys.readouterr().out == "id,lat,lon,n,mean\n007,49.60,6.1,3,1.5\n8,,6.2,,-2\n"


def test_numbers_in_another_notation_are_rewritten(read, capsys):
    write_table("-", {}, read("a;b\n1.234;0,5\n987;1,5\n"))
    assert capsys.readouterr().out == "a,b\n1234,0.5\n987,1.5\n"


def test_parquet_gets_types(read, tmp_path):
    write_table(tmp_path / "out.parquet", {}, read(SITES))
    types = [str(kind) for kind in pq.read_schema(tmp_path / "out.parquet").types]
    assert types == ["string", "double", "double", "int64"]


def test_geojson_has_longitude_first_and_null_for_missing(read, tmp_path):
    table = read(SITES.replace("lat,lon", "n1,e1"))
    with pytest.raises(InputError, match="GeoJSON needs latitude"):
        write_table(tmp_path / "out.geojson", {}, table)
    table.positions("n1", "e1")
    write_table(tmp_path / "out.geojson", {"mean": [1.0, np.nan]}, table)
    first, second = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert first["geometry"] == {"type": "Point", "coordinates": [6.1, 49.6]}
    assert (second["geometry"], second["properties"]["mean"]) == (None, None)


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=x"]
    safe = ["-5", "-1.5e-3", "-", "<script>", "*/ #include <x>", 'a;=1,"b"']
    path = tmp_path / "out.csv"
    write_table(path, {"=1+1": risky + safe, "n": np.arange(11) - 20})
    cells = [row[0] for row in rows_of(path)]
    assert cells == ["'=1+1", *(f"'{text}" for text in risky), *safe]
    assert list(read_table(path).text("=1+1")) == risky + safe


def test_a_clash_of_names_loses_nothing(read, tmp_path):
    write_table(tmp_path / "out.csv", {"mean": [3]}, read("Mean,mean_input\n1,2\n"))
    header, row = rows_of(tmp_path / "out.csv")
    assert dict(zip(header, row, strict=True)) == {
        "Mean_input_input": "1",
        "mean_input": "2",
        "mean": "3",
    }


def test_a_failed_write_leaves_the_old_file(read, tmp_path):
    path = tmp_path / "out.geojson"
    path.write_text("old")
    with pytest.raises(ValueError, match="zip"):
        write_table(path, {"a": [1, 2]}, positions=np.zeros((1, 2)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(InputError, match=r"cannot write \.xlsx"):
        write_table(tmp_path / "out.xlsx", {"a": [1]})
