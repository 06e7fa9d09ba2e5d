"""Shapefiles and GeoPackages, read by GDAL.

GDAL would follow a path or an address that a file names. So it never sees the user's file: only a
copy in a private folder, under a fixed name, holding nothing that can name another source.
"""

import logging
import sqlite3
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pyarrow as pa

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import listed, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.maps.features import Shapes, declared_system, feature_table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, frame_columns, new_table
from kriglet.trainer.tables.sources.unpacking import SHAPEFILE_MAGIC, choose_part

log = logging.getLogger(__name__)

SQLITE_MAGIC = b"SQLite format 3\0"


class MapLayer(NamedTuple):
    attributes: Columns
    shapes: Shapes | None
    system: str | None


def damaged(name: str, kind: str) -> InputError:
    return InputError(f"{name} is damaged or cut off ({kind}). Export it again.")


@contextmanager
def private_copy(files: Mapping[str, bytes]) -> Iterator[Path]:
    """A folder that holds only these files."""
    with TemporaryDirectory(prefix="kriglet-") as folder:
        for file, content in files.items():
            Path(folder, file).write_bytes(content)
        yield Path(folder)


def read_layer(path: Path, name: str, kind: str, **settings: Any) -> MapLayer:
    """Read a layer with GDAL. `kind` names the format in messages; `settings` go to pyogrio."""
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{name} needs GDAL, as all {kind} input does. Install it with: "
            "pip install 'kriglet[gis]'"
        ) from None
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            about, arrow = pyogrio.read_arrow(path, **settings)
        shapes, column = None, about["geometry_name"] or "wkb_geometry"
        if about["geometry_type"] is not None:
            shapes = shapely.from_wkb(arrow[column].to_numpy(False), on_invalid="ignore")
            arrow = arrow.drop_columns(column)
        arrow.validate(full=True)
    except NotImplementedError:
        raise InputError(f"{name} has curves. Save it with straight segments.") from None
    except (DataLayerError, DataSourceError, pa.ArrowException, OSError, ValueError):
        raise damaged(name, kind) from None
    for remark in remarks[:1]:
        log.warning("%s: GDAL says: %s", name, str(remark.message).replace(str(path), name))
    return MapLayer(frame_columns(arrow, name), shapes, about["crs"])


def _table(name: str, layer: MapLayer, options: ReadOptions) -> Table:
    if layer.shapes is None:
        return new_table(name, layer.attributes, options)
    system = declared_system(name, layer.system) if layer.system else None
    if system and options.crs and not options.side_table:
        log.warning("%s states its own projection, which is used in place of --crs.", name)
    return feature_table(name, layer.attributes, layer.shapes, system, options)


def read_shapefile(files: Mapping[str, bytes], name: str, options: ReadOptions) -> Table:
    """Read a shapefile, given the bytes of its files by suffix, after checking their sizes."""
    if lacking := [suffix for suffix in (".shp", ".shx", ".dbf") if suffix not in files]:
        raise InputError(
            f"{name} is part of a shapefile, whose {' and '.join(lacking)} must be beside it. "
            "Keep its files together, in a folder or a zip."
        )
    shapes, index, records = files[".shp"], files[".shx"], files[".dbf"]
    # The .dbf's header gives its records' number, offset and size, and has 32 bytes a column.
    # The .shx has 100 bytes of header, and 8 a record. The .shp states its length in 16-bit words.
    count, start, width = (
        int.from_bytes(records[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12))
    )
    limits.check_format(name, "a shapefile", max(count, (len(index) - 100) // 8))
    limits.check_shape(name, count, start // 32)
    if (
        not (shapes.startswith(SHAPEFILE_MAGIC) and index.startswith(SHAPEFILE_MAGIC))
        or len(shapes) < 2 * int.from_bytes(shapes[24:28])
        or len(index) != 100 + 8 * count
        or len(records) < start + count * width
    ):
        raise InputError(f"{name} is cut off, or its parts do not match. Export it again.")
    encoding = _encoding(records[start:], files.get(".cpg"), name, options)
    with private_copy({f"layer{s}": data for s, data in files.items() if s != ".prj"}) as folder:
        layer = read_layer(folder / "layer.shp", name, "shapefile", encoding=encoding)
    system = files.get(".prj", b"").decode("utf-8-sig", "replace").strip()
    return _table(name, layer._replace(system=system), options)


def _encoding(text: bytes, stated: bytes | None, name: str, options: ReadOptions) -> str | None:
    """The encoding of a shapefile's text, or None for GDAL to go by the .cpg file."""
    if options.encoding and not options.side_table:
        return options.encoding
    if stated:
        return None
    with suppress(UnicodeError):
        text.decode()
        return "utf-8"
    log.warning("%s states no encoding. If its names look wrong, pass --encoding.", name)
    return options.encoding or "cp1252"


def read_geopackage(
    content: bytes, name: str, part: str | int | None, options: ReadOptions
) -> Table:
    """The layer `part`, or the only one that has features."""
    with private_copy({"layer.gpkg": content}) as folder:
        path = folder / "layer.gpkg"
        try:
            _keep_plain_tables(path)
            with closing(sqlite3.connect(path)) as database:
                title = _chosen_layer(database, name, part)
                table = '"{}"'.format(title.replace('"', '""'))
                (count,) = database.execute(f"SELECT count(*) FROM {table}").fetchone()
                width = len(database.execute(f"PRAGMA table_info({table})").fetchall())
        except (sqlite3.Error, UnicodeError):
            raise damaged(name, "GeoPackage") from None
        limits.check_format(name, "a GeoPackage", count)
        limits.check_shape(name, count, width)
        layer = read_layer(path, name, "GeoPackage", layer=title, return_fids=True)
    if layer.system and "undefined" in layer.system[:40].lower():
        layer = layer._replace(system=None)
    return _table(name, layer, options)


def _keep_plain_tables(path: Path) -> None:
    """Strike out views, triggers, virtual tables and computed columns, which can all run code."""
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA trusted_schema = OFF")
        listing = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
        hidden = "SELECT 1 FROM pragma_table_xinfo(?) WHERE hidden"
        tables = [table for (table,) in database.execute(listing)]
        plain = [table for table in tables if not database.execute(hidden, [table]).fetchone()]
        database.execute("PRAGMA writable_schema = ON")
        database.execute(
            "DELETE FROM sqlite_master WHERE type NOT IN ('table', 'index') "
            f"OR tbl_name NOT IN ({', '.join('?' * len(plain))})",
            plain,
        )
        database.commit()


def _chosen_layer(database: sqlite3.Connection, name: str, part: str | int | None) -> str:
    stored = {table.lower() for (table,) in database.execute("SELECT name FROM sqlite_master")}
    if "gpkg_contents" not in stored:
        raise InputError(f"{name} is an SQLite database, but no GeoPackage. Export a table as CSV.")
    kinds = dict(database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall())
    layers = [title for title, kind in kinds.items() if kind in ("features", "attributes")]
    found = [title for title in layers if kinds[title] == "features"] or layers
    if part is not None:
        found = [choose_part(layers, part, name, "layer")]
    if not found:
        raise InputError(f"{name} has no layer of features. Tiles and rasters are not read.")
    if len(found) > 1:
        raise InputError(
            f"{name} has the layers {listed(found)}. Choose one with --sheet, or as FILE#LAYER."
        )
    if found[0].lower() not in stored:
        raise InputError(
            f"{name}: the layer {quoted(found[0])} is a view or draws on another source, which is "
            "not opened. Export it as a layer of its own."
        )
    if part is None and len(layers) > 1:
        log.info("%s: reading the layer %s (--sheet).", name, quoted(found[0]))
    return str(found[0])
