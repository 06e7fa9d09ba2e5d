"""Write tables as CSV, TSV, Parquet, GeoJSON, GPX or GeoTIFF."""

import gzip
import json
import logging
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike, replacing
from kriglet.trainer.tables.cells.arrow import as_text, floats, is_text, matching
from kriglet.trainer.tables.cells.names import casefolded, quoted
from kriglet.trainer.tables.cells.numbers import NUMBER
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.logs.gpx import write_gpx
from kriglet.trainer.tables.maps.geotiff import Raster, write_geotiff
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table, to_cells

log = logging.getLogger(__name__)

_BATCH_ROWS = 50_000  # written at a time, which bounds memory
_NOT_WRITTEN = (
    *(".xlsx", ".xls", ".ods", ".zip", ".bz2", ".xz", ".xml", ".kriglet"),
    *(".shp", ".gpkg", ".kml", ".kmz", ".nmea"),
)
GEOTIFF_SUFFIXES = (".tif", ".tiff", ".geotiff")


def write_table(
    path: PathLike,
    columns: Mapping[str, Any],
    beside: Table | None = None,
    *,
    positions: FloatArray | None = None,
    raster: Raster | None = None,
) -> None:
    """Write columns to a file, in the format that its suffix names.

    Parameters
    ----------
    path : path
        Ends in .csv, .tsv, .parquet, .geojson, .gpx or .tif, perhaps with .gz. "-" prints CSV.
    columns : dict
        Sequences of one length, by name.
    beside : Table, optional
        A table whose columns are written first. One whose name is taken gains "_input".
    positions : (n, 2) array, optional
        Latitude and longitude for GeoJSON or GPX. By default, those in `columns` or `beside`.
    raster : Raster, optional
        For a GeoTIFF, the grid that the rows lie on.

    Examples
    --------
    >>> kriglet.write_table("-", {"mean": [1.5]}, beside=kriglet.read_table({"id": ["007"]}))
    id,mean
    007,1.5
    """
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in _NOT_WRITTEN:
        raise InputError(f"cannot write {suffix} tables. End {path} in .csv, .parquet or .geojson.")
    new = {str(label): to_cells(values, label) for label, values in columns.items()}
    typed = suffix in (".parquet", ".pq", ".geojson", ".json")  # whether cells have types
    table = (_input_columns(beside, new, typed) if beside is not None else {}) | new
    lengths = {len(cells) for cells in table.values()}
    if len(lengths) != 1:
        raise InputError(f"cannot write {path}: give columns of one length, not {sorted(lengths)}.")
    if suffix in (".parquet", ".pq"):
        chunks = _parquet(table)
    elif suffix in GEOTIFF_SUFFIXES:
        if raster is None:
            raise InputError(
                f"a GeoTIFF holds a grid. Use `predict --grid`, or end {path} in .csv."
            )
        chunks = write_geotiff(new, raster)
    elif suffix == ".gpx":
        chunks = write_gpx(_positions(new, beside) if positions is None else positions, new, beside)
    elif typed:
        chunks = _geojson(table, _positions(new, beside) if positions is None else positions)
    else:
        chunks = _delimited(table, "\t" if suffix in (".tsv", ".tab") else ",")
    if str(path) == "-":
        _print(chunks)
        return
    with replacing(path) as scratch, scratch.open("wb") as file:
        if name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                packed.writelines(chunks)
        else:
            file.writelines(chunks)


def _print(chunks: Iterator[bytes]) -> None:
    sys.stdout.flush()
    for chunk in chunks:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.write(chunk)
        else:  # a notebook
            sys.stdout.write(chunk.decode())
    sys.stdout.flush()


def _input_columns(table: Table, new: Columns, typed: bool) -> Columns:
    """The input table's columns, renamed where a new column has the same name."""
    taken = {casefolded(label) for label in new}
    used = taken | {casefolded(label) for label in table.columns}
    carried = {}
    for column in table.columns:
        label = column
        if casefolded(label) in taken:
            while casefolded(label) in used:
                label += "_input"
            used.add(casefolded(label))
            log.info("Column %s of %s is written as %s.", quoted(column), table.name, quoted(label))
        carried[label] = _input_cells(table, column, typed)
    return carried


def _input_cells(table: Table, column: str, typed: bool) -> pa.Array:
    """Cells as they were typed, except that numbers take one notation, or a type if `typed`.

    Codes with leading zeros, a plus sign or more digits than a float holds stay text.
    """
    cells = table.cells(column)
    if not is_text(cells):
        return cells
    if not typed and table.origin.point_is_usual and table.options.decimal != ",":
        return cells
    if matching(cells, r"(-?0\d|\+|-?\d{16}).*").any():
        return cells
    try:
        values, mark = table.written_numbers(column)
    except InputError:
        return cells
    missing = np.isnan(values)
    if missing.all() or not (typed or mark):
        return cells
    if (missing | matching(cells, r"-?\d+")).all():
        return pa.array(np.nan_to_num(values).astype(np.int64), mask=missing)
    return pa.array(values, mask=missing)


def _delimited(table: Columns, delimiter: str) -> Iterator[bytes]:
    yield (delimiter.join(_fields(pa.array(list(table))).to_pylist()) + "\n").encode()
    for batch in pa.table(table).to_batches(_BATCH_ROWS):
        lines = pc.binary_join_element_wise(*map(_fields, batch.columns), delimiter)
        lines = pc.if_else(pc.equal(lines, ""), '""', lines)
        yield ("\n".join(lines.to_pylist()) + "\n").encode()


def _fields(cells: pa.Array) -> pa.Array:
    """Cells as CSV fields. An apostrophe goes before text that a spreadsheet would run."""
    text = as_text(cells)
    if not is_text(cells):
        return text
    formula = matching(text, r"'*\s*[-=+@＝＋－＠](?s:.*)")
    if formula.any():
        formula &= ~matching(text, f"{NUMBER}|-+")
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    special = pc.match_substring_regex(text, '^#|[",;\t\r\n]')
    if not pc.any(special).as_py():
        return text
    wrapped = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(special, wrapped, text)


def _parquet(table: Columns) -> Iterator[bytes]:
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(table), sink)
    yield sink.getvalue()


def _positions(new: Columns, beside: Table | None) -> FloatArray:
    results = new_table("the result", new, ReadOptions())
    if has_roles(results, *(roles := ("latitude", "longitude"))):
        return np.column_stack([results.numbers(results.find(role)) for role in roles])
    if beside is not None and (
        beside.origin.position_columns or beside.options.crs or has_roles(beside, "latitude")
    ):
        return beside.positions(*beside.origin.position_columns or ())
    raise InputError(
        "GeoJSON needs latitude and longitude, and this table has none. Write .csv or .parquet, "
        "or pass --crs for projected x and y."
    )


def _geojson(table: Columns, positions: FloatArray) -> Iterator[bytes]:
    yield b'{"type": "FeatureCollection", "features": ['
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
    arrow = pa.table({label: _json_cells(cells) for label, cells in table.items()})
    for start in range(0, len(arrow), _BATCH_ROWS):
        rows = arrow.slice(start, _BATCH_ROWS).to_pylist()
        points = np.asarray(positions)[start : start + _BATCH_ROWS].tolist()
        shapes = (
            {"type": "Point", "coordinates": [lon, lat]} if abs(lat + lon) < np.inf else None
            for lat, lon in points
        )
        features = (
            {"type": "Feature", "geometry": shape, "properties": row}
            for row, shape in zip(rows, shapes, strict=True)
        )
        yield ((",\n" if start else "\n") + ",\n".join(map(encode, features))).encode()
    yield b"\n]}\n"


def _json_cells(cells: pa.Array) -> pa.Array:
    if pa.types.is_floating(cells.type):
        values = floats(cells)
        return pa.array(values, mask=~np.isfinite(values))
    return as_text(cells) if pa.types.is_temporal(cells.type) else cells
