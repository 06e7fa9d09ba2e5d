"""Positions that a table keeps in one column: WKT, WKB, GeoJSON, or a pair of numbers."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.arrow import floats, is_text, match_rate, with_nulls
from kriglet.trainer.tables.cells.names import alphanumeric, counted, normalized, quoted
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.maps.features import Shapes, declared_system, position_cells

_TYPES = "(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION"
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_PAIR = r"^[(\[]?\s*(?P<a>{0})(?:\s*[,;]\s*|\s+)(?P<b>{0})\s*[)\]]?$"
_FORMS = {
    "WKT": rf"(?is)(?:SRID=\d+;\s*)?(?:{_TYPES})\s*(?:Z?M?\s*\(.*|EMPTY)",
    "WKB": r"(?:010[1-7]00|01[eE][9a-fA-F]03|00[028aA]000000[1-7])[0-9a-fA-F]{32,}",
    "GeoJSON": r'(?s)\{.*"coordinates"\s*:.*\}',
    "GeoArrow": r'\{"x": [^,]+, "y": .*\}',
    "pair": _PAIR.format(r"[-+]?\d{1,3}[.,]\d{2,}"),  # Coarser ones are seldom a position.
}


def with_positions(table: Table) -> Table:
    """Add position columns to a table that has none, if some column holds geometry. Pairs of
    numbers are preferred. Of several such columns, each gives `NAME_latitude` and so on."""
    if has_roles(table, "latitude") or has_roles(table, "x", "y"):
        return table
    forms = {
        column: form
        for column in table.columns
        # A quick look first, since a table may have thousands of columns of plain numbers.
        if is_text(table.cells(column)) and any(len(text) > 8 for text in table.sample(column)[:5])
        for form, pattern in _FORMS.items()
        if match_rate(list(map(normalized, table.sample(column))), pattern) > 0.5
    }
    pairs = {column: form for column, form in forms.items() if form == "pair"}
    added: dict[str, pa.Array] = {}
    for column, form in (chosen := pairs or forms).items():
        table.remark(f"positions come from column {quoted(column)}.")
        prefix = f"{column}_" * (len(chosen) > 1)
        for label, cells in _position(table, column, form).items():
            if prefix + label not in table:
                added[prefix + label] = cells
    if not added:
        return table
    columns = {column: table.cells(column) for column in table.columns} | added
    origin = replace(table.origin, columns={**table.origin.columns, **added}, derived=tuple(added))
    return Table(table.name, columns, table.row_numbers, table.options, origin)


def _position(table: Table, column: str, form: str) -> dict[str, pa.Array]:
    import shapely

    cells = with_nulls(table.cells(column), table.options.missing)
    cells = pc.replace_substring_regex(cells, r"\p{Zs}", " ")
    shapes, declared = _shapes(table, column, cells, form)
    if (unread := shapely.is_missing(shapes) & cells.is_valid().to_numpy(False)).any():
        first = f"{table.origin.unit} {table.row_numbers[unread.argmax()]}"
        text = f"no position can be read in {counted(unread.sum(), 'row')}, first {first}."
        table.remark(text, column)
    declared = table.origin.systems.get(column, declared)
    system = declared_system(table.name, declared) if declared else None
    return position_cells(table.name, shapes, system, table.options)


def _shapes(table: Table, column: str, cells: pa.Array, form: str) -> tuple[Shapes, str | None]:
    """Shapely's geometries, and the coordinate system that the cells state or imply."""
    import shapely

    if form == "pair":
        return _pairs(table, column, cells)
    if form == "GeoArrow":
        return _points(cells, r'^\{"x": (?P<a>[-+\d.e]+), "y": (?P<b>[-+\d.e]+)'), None
    codes = pc.extract_regex(cells, r"(?i)^SRID=(?P<code>\d+);").drop_null().field(0).unique()
    texts = pc.replace_substring_regex(cells, r"(?i)^SRID=\d+;", "").to_numpy(zero_copy_only=False)
    parse = {"WKT": shapely.from_wkt, "WKB": shapely.from_wkb, "GeoJSON": shapely.from_geojson}
    try:
        with warnings.catch_warnings(action="ignore"):
            shapes = parse[form](texts, on_invalid="ignore")
    except NotImplementedError:
        raise InputError(f"{table.name} has curves. Save it with straight segments.") from None
    stated = {*map(int, codes.to_pylist()), *np.unique(shapely.get_srid(shapes)).tolist()} - {0, -1}
    if len(stated) > 1:
        raise InputError(
            f"{table.name}: {quoted(column)} mixes coordinate systems. Save it in one of them."
        )
    return shapes, f"EPSG:{stated.pop()}" if stated else None


def _pairs(table: Table, column: str, cells: pa.Array) -> tuple[Shapes, str]:
    """Points from pairs of degrees: latitude first, unless the heading or the range says not."""
    import shapely

    shapes = _points(cells, _PAIR.format(_NUMBER))
    points = shapely.get_coordinates(shapes)
    could_be_north = np.mean(np.abs(points) <= 90, axis=0) > 0.5
    if could_be_north[0] and not re.search("l(on|ng).*lat", alphanumeric(column)):
        shapes = shapely.set_coordinates(shapes, points[:, ::-1])
        if could_be_north[1] and not re.search("lat.*l(on|ng)|geopoint", alphanumeric(column)):
            advice = "If it is the longitude, head the column lon_lat."
            table.remark(f"the first number is taken for the latitude. {advice}", column)
    return shapes, "EPSG:4326"


def _points(cells: pa.Array, pattern: str) -> Shapes:  # from the pattern's two groups, x and y
    import shapely

    parts = pc.extract_regex(cells, pattern).flatten()
    x, y = (floats(pc.replace_substring(part, ",", ".")) for part in parts)
    shapes: Shapes = shapely.points(x, y)
    shapes[np.isnan(x + y)] = None
    return shapes
