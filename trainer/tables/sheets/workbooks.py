"""Read Excel workbooks, xlsx and xls, with calamine."""

import io
import logging
import re
import zipfile
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.arrow import matching, with_nulls
from kriglet.trainer.tables.cells.names import listed, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets import layout
from kriglet.trainer.tables.sheets.cell_kinds import NUMBER, kinds_of
from kriglet.trainer.tables.sources.frames import new_table
from kriglet.trainer.tables.sources.unpacking import choose_part, is_zip, unpacking

log = logging.getLogger(__name__)

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_CELL_WITH_CONTENT = re.compile(rb""" r=["']([A-Za-z]{1,7})(\d{1,10})["'][^>/]{0,150}>""")


def read_workbook(content: bytes, name: str, part: str | int | None, options: ReadOptions) -> Table:
    """Read the sheet `part`, or the only sheet that holds a table of numbers."""
    if is_zip(content):
        _check_size(content, name)
    grid = _grid(content, name, part)
    wanted = layout.SAMPLE_ROWS + (options.header_row or 0)
    head = [list(map(_to_text, row)) for row in grid[:wanted]]
    found = layout.find_layout(head, options)
    if not any(map(any, head[found.start :])):
        raise InputError(f"{name} has no rows of data. Check --sheet and --header-row.")
    layout.log_layout(name, found, options)
    header = layout.header_of(head, found, options)
    values = list(zip(*grid[found.start :], strict=True))
    body = [pa.array(list(map(_to_text, column)), pa.string()) for column in values]
    kept = layout.data_rows(name, header, body, options)
    columns = layout.name_columns(name, header, [cells.filter(kept) for cells in body], options)
    columns = {label: _typed(cells) for label, cells in columns.items()}
    rows = np.flatnonzero(kept) + found.start + 1
    return new_table(name, columns, options, rows, point_is_usual=False)


def _grid(content: bytes, name: str, part: str | int | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = None if part is None else choose_part(book.sheet_names, part, name, "sheet")
        sheet = book.get_sheet_by_name(title or _only_table(book, name))
        limits.check_shape(name, sheet.total_height, sheet.total_width, limits.MAX_SHEET_CELLS)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        merges = getattr(sheet, "merged_cell_ranges", None) or []
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except PasswordError:
        raise InputError(f"{name} has a password. Save a copy without one.") from None
    except BaseException:  # a panic in the Rust reader is not an Exception
        raise InputError(f"{name} is damaged, or not a workbook. Save it again as xlsx.") from None
    for (top, left), (bottom, right) in merges:  # a label merged downwards holds for each row
        if left == right and top < len(grid) and left < len(grid[top]):
            for row in grid[top + 1 : bottom + 1]:
                row[left] = grid[top][left]
    return grid


def _only_table(book: Any, name: str) -> str:
    """The name of the one visible sheet that is mostly rows with numbers, or else has content."""
    if len(book.sheet_names) == 1:
        return str(book.sheet_names[0])
    filled, tables = [], []
    for about in book.sheets_metadata:
        if str(about.visible).endswith(".Visible") and str(about.typ).endswith(".WorkSheet"):
            rows = book.get_sheet_by_name(about.name).to_python(nrows=layout.SAMPLE_ROWS)
            kinds = kinds_of([list(map(_to_text, row)) for row in rows])
            filled += [about.name] * bool(kinds.any())
            numeric = (kinds >= NUMBER).any(axis=1).sum()
            tables += [about.name] * bool(numeric >= max(2, kinds.any(axis=1).sum() / 2))
    found = tables or filled or book.sheet_names[:1]
    if len(found) > 1:
        raise InputError(
            f"{name} has tables on the sheets {listed(found)}. Choose one with --sheet, "
            "or as FILE#SHEET."
        )
    log.info("%s: reading the sheet %s (--sheet).", name, quoted(found[0]))
    return str(found[0])


def _to_text(value: Any) -> str:
    """A cell as text that can be read in only one way."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # 1.234 is written 1.2340, which cannot be read as a thousand and more.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 2), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}".removesuffix(".00")
    if isinstance(value, datetime) and not 1000 < value.microsecond < 999_000:
        value = (value + timedelta(milliseconds=1)).replace(microsecond=0)  # days are inexact
    return str(value)


def _typed(cells: pa.Array) -> pa.Array:
    """A column as floats if it is all numbers, some with fractions. Any other stays text."""
    present = with_nulls(cells)
    fraction = r"\.(\d?[1-9]|\d\d[1-9]0|\d{3,}[1-9])"  # as `_to_text` writes one
    fractions = matching(present, rf"-?\d+{fraction}")
    if (
        fractions.any()
        and matching(present.drop_null(), rf"-?\d+({fraction}|(\.\d+)?e[-+]\d+)?").all()
    ):
        return present.cast(pa.float64())
    return cells


def _check_size(content: bytes, name: str) -> None:
    """Refuse a huge sheet before it is read: one far-off cell makes calamine allocate the area."""
    with unpacking(name):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if not any(re.fullmatch(r"(?i)xl/workbook\d*\.xml", path) for path in archive.namelist()):
            raise InputError(f"{name} is not an xlsx workbook. Save it as xlsx or CSV.")
        limits.check_bytes(name, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if member.filename.lower().endswith(".xml"):
                with archive.open(member) as stream:
                    _check_part(stream, name)


def _check_part(stream: Any, name: str) -> None:  # scans one XML file's cell addresses
    rows = columns = 0
    rest = b""
    while chunk := stream.read(1 << 22):
        text, rest = rest + chunk, chunk[-200:]
        if b"<!ENTITY" in text:
            raise InputError(f"{name} declares XML entities, which are not read. Save it again.")
        if addresses := _CELL_WITH_CONTENT.findall(text):
            letters, numbers = map(set, zip(*addresses, strict=True))
            rows = max(rows, *map(int, numbers))
            columns = max(columns, *map(_column_number, letters))
            limits.check_shape(name, rows, columns, limits.MAX_SHEET_CELLS)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
