"""`read_table`: detects a source's format from its content, and calls that format's reader."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.columns.selection import select, split_conditions
from kriglet.trainer.tables.columns.table import Table, with_options
from kriglet.trainer.tables.logs.gpx import read_gpx
from kriglet.trainer.tables.logs.home_assistant import in_steps, step_seconds
from kriglet.trainer.tables.logs.nmea import is_nmea, read_nmea
from kriglet.trainer.tables.logs.sumo import read_sumo
from kriglet.trainer.tables.maps.gdal import SQLITE_MAGIC, read_geopackage, read_shapefile
from kriglet.trainer.tables.maps.geojson import read_geojson
from kriglet.trainer.tables.maps.geometry_columns import with_positions
from kriglet.trainer.tables.maps.geotiff import TIFF_MAGIC, read_geotiff
from kriglet.trainer.tables.maps.kml import read_kml
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets.delimited import read_delimited
from kriglet.trainer.tables.sheets.gslib import gslib_names, read_gslib
from kriglet.trainer.tables.sheets.workbooks import XLS_MAGIC, read_workbook
from kriglet.trainer.tables.sources.decoding import to_utf8
from kriglet.trainer.tables.sources.frames import read_frame, read_parquet
from kriglet.trainer.tables.sources.markup import is_markup, root_tag
from kriglet.trainer.tables.sources.unpacking import SHAPEFILE_MAGIC, is_zip, open_file
from kriglet.trainer.tables.sources.unsupported import refuse_by_beginning

Source = Any  # a path, "-", a pandas, polars or Arrow table, a mapping of columns, or a Table


def read_table(source: Source, options: ReadOptions | None = None) -> Table:
    """Read a table from a file, a data frame or a dictionary of columns.

    Parameters
    ----------
    source : path, data frame, dict or Table
        "book.xlsx#Sheet" and "archive.zip#file.csv" name a part of a file, and "-" is standard
        input. A data frame is of pandas, polars or Arrow.
    options : ReadOptions, optional
        What the file does not say itself, and which rows to keep.

    Returns
    -------
    Table
        With `columns`, a length, `numbers`, `text`, `positions`, `complete` and `take`.

    Examples
    --------
    >>> table = kriglet.read_table({"road": ["A1", "B2"], "flow": ["1,5", "n/a"]})
    >>> table.numbers("flow")
    array([1.5, nan])
    """
    if isinstance(source, Table):
        if options and options.step and source.origin.is_in_steps:
            options = replace(options, step=None, where=())
        if options is None or replace(options, side_table=False) in (source.options, ReadOptions()):
            return source
        table = with_options(source, options)
    elif isinstance(source, str | os.PathLike):
        table = _read_file(os.fspath(source), options or ReadOptions())
    else:
        table = read_frame(source, options or ReadOptions())
    if not len(table) or not table.columns:
        raise InputError(f"{table.name} has no rows of data. Check how it was made.")
    if table.options.step is None:
        return select(with_positions(table), table.options)
    if not table.is_history:
        raise InputError(
            f"--step is for --join or a Home Assistant history, and {table.name} lacks its columns "
            "entity_id, state and last_changed. Leave it out."
        )
    before, after = split_conditions(table, table.options)
    return select(in_steps(select(table, before), step_seconds(table.options.step)), after)


def _read_file(path: str, options: ReadOptions) -> Table:
    name, part = "standard input" if path == "-" else path, options.sheet
    file, mark, fragment = path.rpartition("#")
    if mark and not os.path.lexists(path) and Path(file).is_file():
        path, part = file, fragment
    content, part, shapefile = open_file(path, name, part)
    if shapefile or content.startswith(SHAPEFILE_MAGIC):
        return read_shapefile(shapefile or {".shp": content}, name, options)
    if is_zip(content) or content.startswith(XLS_MAGIC):
        return read_workbook(content, name, part, options)
    if re.match(rb"PAR1[\x00-\x1f]", content):
        return read_parquet(content, name, options)
    if content.startswith(SQLITE_MAGIC):
        return read_geopackage(content, name, part, options)
    if content.startswith(TIFF_MAGIC):
        return read_geotiff(content, name, path, options)
    if is_nmea(content):  # before decoding: a serial log may hold any bytes
        return read_nmea(content, name, options)
    refuse_by_beginning(content, name)
    return _read_text(to_utf8(content, name, options), name, path, part, options)


def _read_text(
    content: bytes, name: str, path: str, part: str | int | None, options: ReadOptions
) -> Table:
    if not re.search(rb"\S", content):
        raise InputError(f"{name} is empty. Check how it was made.")
    if is_nmea(content):
        return read_nmea(content, name, options)
    if re.match(rb'[\s\x1e]*(\{\s*["}]|\[\s*[][{])', content) or path.lower().endswith("json"):
        return read_geojson(content, name, options)
    if is_markup(content):
        if (root := root_tag(content)) == "gpx":
            return read_gpx(content, name, part, options)
        return (read_kml if root == "kml" else read_sumo)(content, name, options)
    if options.header_row is None and (names := gslib_names(content)):
        return read_gslib(content, name, names, options)
    return read_delimited(content, name, options)
