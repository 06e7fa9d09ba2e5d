"""The largest input that is read."""

from kriglet.trainer.core.errors import InputError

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
    if count > limit:
        raise InputError(
            f"{name} has {count:,} {unit}, and the limit for {kind} is {limit:,}. "
            "Split it, or keep only what you need."
        )


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES >> 20:,} MiB when unpacked, which is the limit. "
            "Split it, or keep only the columns you need."
        )


def check_shape(name: str, rows: int, columns: int, max_cells: int | None = None) -> None:
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, max_cells or MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{name} has {count:,} {unit}, and the limit is {limit:,}. "
                "Split it, or keep only what you need."
            )
