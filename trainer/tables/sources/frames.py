"""Read sources whose columns have types: data frames, dictionaries and Parquet."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import distinct, quoted
from kriglet.trainer.tables.columns.raw import Origin
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions

Columns = dict[str, pa.Array]


def new_table(
    name: str, columns: Columns, options: ReadOptions, rows: IntArray | None = None, **origin: Any
) -> Table:
    """A Table. `rows` are row numbers in the file, by default 1, 2... The rest make `Origin`."""
    rows = np.arange(len(next(iter(columns.values()), []))) + 1 if rows is None else rows
    return Table(name, columns, rows, options, Origin(columns, **origin))


def read_frame(frame: Any, options: ReadOptions) -> Table:
    """A data frame or a mapping as a Table, with a GeoPandas frame's coordinate systems."""
    columns = frame_columns(frame, "the table")
    kinds = frame.dtypes.items() if hasattr(frame, "iloc") else ()
    stated = {str(c): frame[c].crs for c, kind in kinds if str(kind) == "geometry"}
    systems = {column: crs and crs.to_wkt() for column, crs in stated.items()}
    return new_table("the table", columns, options, systems=systems)


def frame_columns(frame: Any, name: str) -> Columns:
    """The columns of a mapping, or of a pandas, polars or Arrow table."""
    if isinstance(frame, Mapping):
        pairs = list(frame.items())
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        index = frame.index
        pairs = [
            (level or "time", index.get_level_values(place))
            for place, level in enumerate(index.names)
            if (level is not None or index.dtype.kind == "M")
            and (level or "time") not in frame.columns
        ]
        pairs += frame.items()
    elif hasattr(frame, "to_arrow") or hasattr(frame, "__arrow_c_stream__"):
        arrow = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        arrow = arrow if isinstance(arrow, pa.Table) else pa.table(arrow)
        pairs = list(zip(arrow.column_names, arrow.columns, strict=True))
    else:
        raise InputError(
            f"a {type(frame).__name__} is not a table. Pass a path, a data frame or a dictionary "
            "of columns."
        )
    labels = distinct(str(label) for label, _ in pairs)
    columns = {label: to_cells(v, label) for label, (_, v) in zip(labels, pairs, strict=True)}
    lengths = sorted({len(cells) for cells in columns.values()})
    if len(lengths) > 1:
        raise InputError(f"{name} has columns of {lengths[0]} and {lengths[-1]} rows. Even them.")
    limits.check_shape(name, max(lengths, default=0), len(columns))
    return columns


def to_cells(values: Any, label: str) -> pa.Array:
    """A column as one Arrow array of text, numbers, truth values or times."""
    flat = isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        if not flat or isinstance(values, str | bytes | Mapping):
            raise InputError(f"column {quoted(label)} is not a sequence. Give one value a row.")
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            values = pa.array([_to_text(value) for value in values], pa.string())
    cells = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_dictionary(cells.type):
        cells = to_cells(cells.dictionary, label).take(cells.indices)
    kind = cells.type
    if pa.types.is_decimal(kind):
        return cells.cast(pa.string()).cast(pa.float64())
    if pa.types.is_float16(kind):
        return cells.cast(pa.float32())
    simple = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_temporal
    if any(test(kind) for test in simple):
        return cells
    try:
        return pc.utf8_trim_whitespace(cells.cast(pa.string()))
    except pa.ArrowException:
        return pa.array([_to_text(value) for value in cells.to_pylist()], pa.string())


def _to_text(value: Any) -> str | None:
    """Any Python value as text: bytes in hexadecimal, and a list or a dict as JSON."""
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    return None if value is None or (isinstance(value, float) and np.isnan(value)) else str(value)


def read_parquet(content: bytes, name: str, options: ReadOptions) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_bytes(name, sum(group.total_byte_size for group in groups))
        # Text stays coded until its size is known: one long cell may be repeated a million times.
        flat = [field.name for field in file.schema_arrow if not field.type.num_fields]
        coded = pq.ParquetFile(pa.BufferReader(content), read_dictionary=flat)
        arrow = coded.read(use_threads=False)
        limits.check_bytes(name, sum(_size(part) for cells in arrow for part in cells.chunks))
        systems = _geoparquet_systems((about.metadata or {}).get(b"geo", b"{}"))
        return new_table(name, frame_columns(arrow, name), options, systems=systems)
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise InputError(f"{name} is Parquet, but damaged or cut off. Fetch it again.") from None


def _geoparquet_systems(metadata: bytes) -> dict[str, str | None]:
    """Each geometry column's coordinate system. Absent means degrees, and null means unknown."""
    try:
        stated = {c: v.get("crs", "EPSG:4326") for c, v in json.loads(metadata)["columns"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
    return {c: json.dumps(crs) if isinstance(crs, dict) else crs for c, crs in stated.items()}


def _size(cells: pa.Array) -> int:  # in bytes, once dictionary-coded text is expanded
    if not pa.types.is_dictionary(cells.type) or pa.types.is_primitive(cells.type.value_type):
        return int(cells.nbytes)
    return int(pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0)
