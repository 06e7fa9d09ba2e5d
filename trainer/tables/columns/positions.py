"""Latitude and longitude from a table's degrees or projected coordinates."""

import logging
from typing import TYPE_CHECKING

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import (
    ROLES,
    by_words,
    columns_named,
    counted,
    quoted,
    with_role,
)
from kriglet.trainer.tables.columns.raw import RawTable

if TYPE_CHECKING:
    from pyproj import CRS

log = logging.getLogger(__name__)


def position_columns(table: RawTable, lat: str | None, lon: str | None) -> tuple[str, str]:
    """The names of the north and east columns. With --crs, y and x are preferred to degrees."""
    if table.options.crs and lat is None and lon is None and has_roles(table, "x", "y"):
        return table.find("y", flag="--lat"), table.find("x", flag="--lon")
    if not (lat or lon or has_roles(table, "latitude")) and has_roles(table, "x", "y"):
        raise InputError(
            f"{table.name} has x and y, but no latitude and longitude. Pass their coordinate "
            "system with --crs, such as --crs EPSG:27700."
        )
    north, east = table.find("latitude", lat), table.find("longitude", lon)
    if north == east:
        raise InputError(f"--lat and --lon both name {quoted(north)}. Name two columns.")
    return north, east


def has_roles(table: RawTable, *roles: str) -> bool:
    """Whether the table has a column for each of `roles`."""
    return all(with_role(table.columns, role) for role in roles)


def read_positions(table: RawTable, north: str, east: str, zero_is_none: bool) -> FloatArray:
    """(n, 2) latitude and longitude in degrees, with NaN for a row that lacks either."""
    points = np.column_stack([table.plain_numbers(north), table.plain_numbers(east)])
    points[np.isnan(points).any(axis=1)] = np.nan
    eastward, northward = ROLES["longitude"] + ROLES["x"], ROLES["latitude"] + ROLES["y"]
    if columns_named([north], eastward) and columns_named([east], northward):
        log.warning(f"{table.name}: --lat {quoted(north)} and --lon {quoted(east)} look swapped.")
    zero = (points == 0).all(axis=1)
    if zero.any() and zero_is_none:
        if not (np.abs(points[~zero]) < 1).all(axis=1).any():  # The track may really pass there.
            points[zero] = np.nan
            table.remark(
                f"the position (0, 0) is taken as no fix ({counted(zero.sum(), 'row')}). To "
                "believe it, pass --keep-outliers.",
                north,
            )
    elif zero.any():
        log.warning(
            "%s: the position is (0, 0), which often stands for none (%s). To leave such rows "
            "out, pass --where %s.",
            table.where_is(zero.argmax()),
            counted(zero.sum(), "row"),
            quoted(f"{north}!=0"),
        )
    if table.options.crs:
        system = system_named(table.options.crs)
        named = columns_named([north], ROLES["latitude"]) + by_words(table.columns, "latitude")
        in_degrees = north in named and not (abs(points) > 360).any()
        if not (system.is_projected and in_degrees):
            return _projected(table, points, system)
        table.remark(f"{quoted(north)} and {quoted(east)} are degrees, so --crs is not applied.")
    _check_degrees(table, points, north, east)
    points[:, 1] -= 360 * (points[:, 1] > 180)
    return points


def system_named(name: str) -> "CRS":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS.from_user_input(name)
    except CRSError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise InputError(
            f"{quoted(name)} is not a known coordinate system for maps. "
            "Give a code such as --crs EPSG:27700."
        )
    return system


def to_degrees(points: FloatArray, system: "CRS") -> FloatArray:
    """(north, east) in a coordinate system as WGS 84 (latitude, longitude)."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except ProjError:
        raise InputError(f"{system.name} cannot be turned into degrees. Check --crs.") from None
    lon, lat = transformer.transform(points[:, 1].tolist(), points[:, 0].tolist())
    return np.column_stack([lat, lon])


def _projected(table: RawTable, points: FloatArray, system: "CRS") -> FloatArray:
    """(north, east) in `system` as degrees, with a warning if they are far outside its area."""
    known = ~np.isnan(points[:, 0])
    degrees = np.where(known[:, None], to_degrees(points, system), np.nan)
    failed = known & ~(np.abs(degrees) <= (90, 360)).all(axis=1)
    if failed.any():
        raise InputError(
            f"{table.where_is(failed.argmax())}: the position lies outside {system.name}. "
            "Check --crs."
        )
    table.remark(f"positions are converted from {system.name} to degrees.")
    if area := system.area_of_use:
        margin, span = 3, (area.east - area.west) % 360 or 360  # degrees
        lat, lon = degrees[known].T
        outside = (lat < area.south - margin) | (lat > area.north + margin)
        outside |= (lon - area.west + margin) % 360 > span + 2 * margin
        if outside.any():
            log.warning(
                "%s: the position is far from the area of %s (%s). Check --crs, and that --lat "
                "is the northing and --lon the easting.",
                table.where_is(int(np.flatnonzero(known)[outside.argmax()])),
                system.name,
                counted(outside.sum(), "row"),
            )
    return degrees


def _check_degrees(table: RawTable, points: FloatArray, north: str, east: str) -> None:
    """Refuse what cannot be degrees, naming the likely cause, and warn if they look swapped."""
    lat, lon = points.T
    for column, values, wrong, what in (
        (north, lat, np.abs(lat) > 90, "latitude"),
        (east, lon, (lon < -180) | (lon > 360), "longitude"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            if wrong.sum() < 0.1 * len(wrong) and abs(values[row]) > 180:  # a code, as 999 is
                advice = f"Correct it, or pass --missing {values[row]:.12g}."
            elif not (np.abs(points) > (180, 90)).any():
                advice = (
                    f"If the columns are swapped, pass --lat {quoted(east)} --lon {quoted(north)}."
                )
            else:
                advice = "For projected coordinates, pass --crs, such as --crs EPSG:27700."
            place = table.where_is(row, column)
            raise InputError(f"{place}: {values[row]:.12g} is not a {what}. {advice}")
    known = points[~np.isnan(lat)]
    if len(known) and _look_swapped(*np.quantile(known, 0.5, axis=0, method="lower")):
        log.warning(
            f"{table.name}: the positions lie at sea or near a pole, but would not with "
            f"{quoted(north)} and {quoted(east)} swapped. Check --lat and --lon."
        )


def _look_swapped(lat: float, lon: float) -> bool:
    """Whether a place is in an empty area where a populous one lands if lat and lon are swapped."""
    empty = (  # south, north, west, east
        (-90, -60, -56, 60),  # Antarctica, from the eastern Americas
        (72, 90, 5, 36),  # the Barents Sea, from South Asia
        (-10, -2, 42, 54),  # off East Africa, from Iberia and the British Isles
        (-2, 11, 51.5, 66),  # off Somalia, from north-western Europe
        (-2, 3, 47, 51.5),  # the same, from France and southern England
        (11, 16, 55, 68),  # the Arabian Sea, from Scandinavia
        (-60, -36, -35, 0),  # the South Atlantic, from Brazil
    )
    return any(south <= lat <= north and west <= lon <= east for south, north, west, east in empty)
