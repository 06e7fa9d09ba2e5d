"""Limits on the size of a table, and the errors for passing them."""

from kriglet.trainer.core.errors import InputError

# A table is held whole in memory, so a larger one is refused before it is parsed.
MAX_BYTES = 1 << 30
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000
MAX_SHEET_CELLS = 30_000_000  # a workbook's cells pass through Python objects
# Formats with a limit of their own: what is counted, and how many there may be.
MAX_ITEMS = {
    "GPX": ("points", 2_000_000),
    "NMEA": ("sentences", 5_000_000),
    "KML": ("placemarks and fixes", 500_000),
    "a shapefile": ("features", 2_000_000),
    "a GeoPackage": ("features", 2_000_000),
    "GeoTIFF": ("cells", 16_000_000),
}


def check_format(name: str, kind: str, count: int) -> None:
    unit, limit = MAX_ITEMS[kind]
    _check(name, count, unit, limit, f" for {kind}")


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES >> 20:,} MiB when unpacked, which is the limit. "
            "Split it, or keep only the columns you need."
        )


def check_shape(name: str, rows: int, columns: int, max_cells: int | None = None) -> None:
    _check(name, rows, "rows", MAX_ROWS)
    _check(name, columns, "columns", MAX_COLUMNS)
    _check(name, rows * columns, "cells", max_cells or MAX_CELLS)


def _check(name: str, count: int, unit: str, limit: int, scope: str = "") -> None:
    if count > limit:
        raise InputError(
            f"{name} has {count:,} {unit}, and the limit{scope} is {limit:,}. "
            "Split it, or keep only what you need."
        )
