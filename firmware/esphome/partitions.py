"""Add an ESP32's flash partition for pushed models and state, or check the user's own table."""

import re
from pathlib import Path
from typing import NamedTuple

import esphome.config_validation as cv
from esphome.core import CORE

from .model import Config

_NAME = "kriglet"  # as in KrigletFlash.h
_SYSTEM_BYTES = 512 << 10  # In ESPHome's own table: the boot loader, NVS and the like.
_APP_ALIGNMENT, _DATA_ALIGNMENT = 64 << 10, 4 << 10  # as ESP-IDF requires
_FIRST_OFFSET = 0x9000  # just after the table itself


class PartitionRow(NamedTuple):
    name: str
    kind: str
    size: int | None  # None if only ESP-IDF can work it out
    flags: str = ""
    offset: int | None = None  # None if it follows the row before


def check(whole: Config, needed: int) -> int | None:
    """Refuse a table without `needed` bytes for kriglet. Returns the room for an app, or None."""
    path = _users_table(whole)
    table = _yaml_rows(whole) if path is None else _read(path)
    if table is None:
        if needed:
            raise cv.Invalid(
                f"{path} cannot be read, to see that it has a partition for kriglet. Put the table "
                "beside the YAML, and name it with `partitions:` under `esp32:`"
            )
        return None
    flash = int(str(whole["esp32"]["flash_size"]).removesuffix("MB")) << 20
    if path and (end := _end(table)) > flash:
        raise cv.Invalid(
            f"The partitions of {path} end at {end:#x}, past the {flash >> 20} MB of flash. Make "
            "them smaller; or, if the board has more, say so with `flash_size:` under `esp32:`"
        )
    ours = next((row for row in table if row.name == _NAME), None)
    is_writable = ours and ours.kind == "data" and "readonly" not in ours.flags
    is_large = ours and (ours.size is None or ours.size >= needed)
    if needed and (path or ours) and not (is_writable and is_large):
        raise cv.Invalid(
            f"{path or 'The list of `partitions:`'} has no writable data partition called "
            f'"{_NAME}" of {needed >> 10} KB or more, so the node could keep no pushed model and '
            f"no state. Make room for `{_NAME}, data, undefined, , {needed:#x}`, and flash by cable"
        )
    if path:
        return min((row.size for row in table if row.kind == "app" and row.size), default=None)
    others = sum(row.size or 0 for row in table) + (0 if ours else needed)
    return (flash - _SYSTEM_BYTES - others) // 2 // _APP_ALIGNMENT * _APP_ALIGNMENT


def add(whole: Config, size: int) -> None:
    """Add kriglet's partition, unless the user has given a table or that row."""
    from esphome.components import esp32

    if _users_table(whole) is None and all(row.name != _NAME for row in _yaml_rows(whole)):
        esp32.add_partition(_NAME, "data", "undefined", size)


def _end(table: list[PartitionRow]) -> int:
    """The end address of the highest partition."""
    end, ends = _FIRST_OFFSET, []
    for row in table:
        alignment = _APP_ALIGNMENT if row.kind == "app" else _DATA_ALIGNMENT
        start = end + -end % alignment if row.offset is None else row.offset
        ends.append(end := start + (row.size or 0))
    return max(ends, default=0)


def _users_table(whole: Config) -> Path | None:  # the user's CSV of partitions, if any
    given = whole["esp32"].get("partitions")
    if given is not None and not isinstance(given, list):
        return Path(CORE.relative_config_path(given))
    options = whole["esphome"].get("platformio_options") or {}
    if (option := options.get("board_build.partitions")) in (None, "partitions.csv"):
        return None  # That is the file which ESPHome writes.
    # PlatformIO looks from the build folder, which may not exist yet.
    return Path(CORE.relative_build_path(str(option))).resolve()


def _yaml_rows(whole: Config) -> list[PartitionRow]:
    rows = whole["esp32"].get("partitions") or []
    return [PartitionRow(row["name"], _kind(str(row["type"])), row["size"]) for row in rows]


def _read(path: Path) -> list[PartitionRow] | None:
    """Rows of name, type, subtype, offset, size and flags, as gen_esp32part.py takes them."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    lines = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").splitlines()
    rows = [[field.strip() for field in f"{line},,,,,".split(",")] for line in lines]
    return [
        PartitionRow(name, _kind(kind), _bytes(size), flags, _bytes(offset))
        for name, kind, _, offset, size, flags, *_ in rows
        if name and not name.startswith("#")
    ]


def _kind(text: str) -> str:
    return {0: "app", 1: "data", None: text.lower()}.get(_bytes(text), text)


def _bytes(text: str) -> int | None:  # 4096, 0x1000, 4K or 1M; None for anything else
    found = re.fullmatch(r"(?:0x([0-9a-f]+)|(\d+)) *([km]?)", text.lower(), re.ASCII)
    if not found:
        return None
    return (int(found[1], 16) if found[1] else int(found[2])) << {"": 0, "k": 10, "m": 20}[found[3]]
