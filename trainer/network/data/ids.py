"""Matches sensors' ids across tables, and makes an id "A>B" for each route from A to B."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import casefolded, columns_named, quoted, suggestion

ROUTE = ">"  # joins an origin and a destination into a route's id


def match_sensors(given: Sequence[str], known: Sequence[str]) -> IntArray:
    """The place of each given id among the known, or −1.

    Failing an exact match, an id takes the only one that differs just in letter case or leading
    zeros, as a spreadsheet leaves them.
    """

    def key(name: str) -> str:
        return casefolded(name).removesuffix(".0").lstrip("0")

    exact = {name: place for place, name in enumerate(known)}
    near: dict[str, int] = {}
    for name in exact.keys() - set(given):
        near[key(name)] = -1 if key(name) in near else exact[name]
    return np.array([exact.get(name, near.get(key(name), -1)) for name in given], np.int64)


def split_sensors(text: str, known: Sequence[str]) -> list[str]:
    """The names in a comma-separated list. A comma inside a known sensor's name is no separator."""
    if text in known:
        return [text]
    parts, names = text.split(","), []
    widest = 1 + max((name.count(",") for name in known), default=0)
    while parts:
        runs = [",".join(parts[:count]).strip() for count in range(widest, 0, -1)]
        name = next((run for run in runs if match_sensors([run], known)[0] >= 0), runs[-1])
        names.append(name)
        del parts[: name.count(",") + 1]
    return [name for name in names if name] or [text]


def unknown_sensor(where: str, name: str, known: Sequence[str]) -> InputError:
    advice = suggestion(name, list(known), "sensors")
    prefix = f"{where}: " if where else ""
    return InputError(f"{prefix}the model has no sensor {quoted(name)}. {advice}")


def with_routes(table: Table, sensor: str | None) -> tuple[Table, str | None]:
    """A table of origins and destinations gains a column of routes, which are its sensors."""
    ends = [columns_named(table.columns, names) for names in (("origin",), ("destination",))]
    if sensor is not None or not all(ends):
        return table, sensor
    (origin, *_), (destination, *_) = ends
    pairs = zip(table.text(origin), table.text(destination), strict=True)
    routes = pa.array([f"{a}{ROUTE}{b}" if a and b else "" for a, b in pairs])
    return without(table, [origin, destination], route=routes), "route"


def without(table: Table, columns: Sequence[str], **added: pa.Array) -> Table:
    """The table less some columns, and with any that are `added`."""
    cells = {name: table.cells(name) for name in table.columns if name not in columns}
    return Table(table.name, cells | added, table.row_numbers, table.options, table.origin)
