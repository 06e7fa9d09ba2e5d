"""Share one model among the devices ("nodes") of a fleet, each with only its own region.

A `Program` is a model in integers, and its blob the bytes that a device stores.
fleet.csv says which port each node is on. See docs/reference/boards.md#fleets.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, cast

import numpy as np

from kriglet.codegen.blob import MAX_BLOB_BYTES
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Call, Program, Target, lower, over_budget
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Model
from kriglet.trainer.tables import Source, Table, read_table, write_table

logger = logging.getLogger(__name__)

FLEET_FILE = "fleet.csv"
MAX_NODES = 256  # Each gets a folder of its own, so a mistyped count is refused.
_SHARED_BYTES = 2800  # a first guess at what every part repeats: the header and the kernel table
_DEVICE_COLUMNS, _NAME_COLUMNS = ("device", "port"), ("name", "node", "id", "sensor_id", "sensor")


@dataclass(frozen=True)
class Nodes:
    """The nodes that were asked for: only how many, or a table with a row for each."""

    count: int
    table: Table | None = None

    @classmethod
    def parse(cls, given: int | Source) -> Self:
        """From a number, which may be text, or a table."""
        nodes = cls(len(table := read_table(given)), table) if is_table(given) else cls(int(given))
        if not 1 <= nodes.count <= MAX_NODES:
            raise InputError(f"a fleet has from 1 to {MAX_NODES} nodes, not {nodes.count:,}.")
        return nodes

    def column(self, names: Sequence[str]) -> list[str]:
        """The text of the first of these columns that the table has, or else blanks."""
        column = self.table and _first_column(self.table, names)
        return list(self.table.text(column)) if self.table and column else [""] * self.count

    @property
    def names(self) -> list[str]:
        return self.column(_NAME_COLUMNS)


def is_table(nodes: int | Source | None) -> bool:
    """Whether `--nodes` names a table, not a number."""
    return nodes is not None and not (
        isinstance(nodes, int | np.integer | str) and re.fullmatch(r"[-+]?[0-9]{1,18}", str(nodes))
    )


def lower_fleet(model: Model, target: Target, nodes: Nodes) -> tuple[Program, list[Program]]:
    """The whole program and each node's part, where `target.budget` is one node's.

    The largest part takes about shared + share · (whole − shared) bytes. Solve that for the whole;
    if a part is still too large, estimate both again, with 4 % to spare, and repeat.
    """
    share, shared = 1.08 / nodes.count, float(_SHARED_BYTES)  # guessing parts 8 % uneven
    most, positions = MAX_BLOB_BYTES, None
    while True:
        total = max(int(min(shared + (target.budget - shared) / share, most)), target.budget)
        whole = lower(model, Target(total, target.sensors))
        positions = _positions(whole, nodes) if positions is None else positions
        parts: list[Program] = list(whole.shards(positions))
        sizes, size = [len(part.blob.data) for part in parts], len(whole.blob.data)
        if max(sizes) <= target.budget:
            return whole, parts
        if total == target.budget:
            raise over_budget(target.budget, max(sizes))
        shared = (sum(sizes) - size) / max(nodes.count - 1, 1)
        share, most = 1.04 * (max(sizes) - shared) / (size - shared), int(0.96 * size)


def _positions(program: Program, nodes: Nodes) -> int | FloatArray:
    """Each node's position in the model's inputs; or only their count, if they have none."""
    if nodes.table is None or not isinstance(program, FieldProgram):
        return nodes.count
    values, kept = program.places_of(nodes.table)
    if not kept.all():
        raise InputError(
            f"{nodes.table.where_is(int(kept.argmin()))}: a node has no position. Give it one, or "
            "remove the row."
        )
    grid = program.field.grid
    outside = grid.locate(grid.ticks(values))[1]
    if outside.all():
        raise InputError(
            f"every node in {nodes.table.name} stands outside the model's domain. Check the "
            "columns' order and units, and --crs."
        )
    if outside.any():
        place = nodes.table.where_is(int(outside.argmax()))
        logger.warning("%s: a node outside the model's domain counts as on its edge.", place)
    return values


def owners_of(export: Export, calls: Sequence[Call]) -> list[int]:
    """The node that answers each call. Any node can refuse a malformed one, so node 0 does."""
    field = cast(FieldProgram, export.node(0).program).field
    valid = [i for i, call in enumerate(calls) if len(call.values) == len(field.grid.span)]
    owners = np.zeros(len(calls), np.int64)
    if valid:
        owners[valid] = field.owners(np.array([calls[i].values for i in valid], np.int64))
    return list(np.maximum(owners, 0).tolist())  # -1 is the program's own node


def write_fleet_file(path: Path, nodes: Nodes) -> None:
    """Write fleet.csv for the user to fill in with ports, unless it holds anything of theirs."""
    given = nodes.column(_DEVICE_COLUMNS)
    if path.exists():
        try:
            table = read_table(path)
            if any(_devices_of(table).values()) or set(table.columns) - {"node", "device", "name"}:
                if read_fleet_file(path, nodes.count) != given and any(given):
                    logger.warning("%s is kept, with other ports than the table of nodes.", path)
                return
        except InputError as error:
            logger.warning("The fleet file is kept, but needs correcting: %s", error)
            return
    columns = {"node": np.arange(nodes.count), "device": given}
    write_table(path, columns | ({"name": nodes.names} if any(nodes.names) else {}))


def read_fleet_file(path: Path, count: int) -> list[str]:
    """Each node's device, or "" where its cell is blank."""
    devices = _devices_of(read_table(path))
    for number in sorted(devices.keys() ^ set(range(count))):
        fault = "has no row for" if number not in devices else "has a row for"
        raise InputError(
            f"{path} {fault} node {number}, and the fleet's nodes are 0 to {count - 1}. "
            "Give each one row."
        )
    return [devices[number] for number in range(count)]


def _devices_of(table: Table) -> dict[int, str]:
    column = _first_column(table, _DEVICE_COLUMNS)
    if "node" not in table or not column:
        raise InputError(
            f'{table.name} is not a fleet file. Give it the columns "node" and "device".'
        )
    devices: dict[int, str] = {}
    cells = zip(table.numbers("node"), table.text(column), strict=True)
    for row, (node, device) in enumerate(cells):
        if not float(node).is_integer() or int(node) in devices:
            raise InputError(
                f"{table.where_is(row)}: give each row a node's number, and each once."
            )
        devices[int(node)] = device
    return devices


def _first_column(table: Table, names: Sequence[str]) -> str | None:
    return next((name for name in names if name in table), None)
