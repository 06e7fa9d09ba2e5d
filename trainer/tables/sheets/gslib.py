"""Read GSLIB and Geo-EAS: a title, a count of columns, a name a line, then rows of numbers."""

import logging
import re

import numpy as np
import pyarrow as pa

from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells import numbers
from kriglet.trainer.tables.cells.arrow import MISSING
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets.delimited import read_delimited
from kriglet.trainer.tables.sources.frames import new_table

log = logging.getLogger(__name__)

_NUMBERS = re.compile(r"(?i)(?:[\s,]*(?:[-+]?[\d.]+(?:[ed][-+]?\d+)?|nan)(?![^\s,]))+[\s,]*")
_TRIMMED = 1e21  # GSLIB's customary limit, beyond which a value stands for none


def gslib_names(content: bytes) -> list[str]:
    """The columns' names, or none if this is not GSLIB."""
    lines = [line.decode(errors="replace").strip() for line in content[: 1 << 20].splitlines()]
    stated = re.fullmatch(r"(\d{1,5})(?:\s[^,;|]*)?", lines[1]) if len(lines) > 3 else None
    count = int(stated[1]) if stated else 0
    names, first = lines[2 : 2 + count], next(filter(None, lines[2 + count :]), "")
    is_name = [re.match(r"\W*[^\W\d]", n) and n.lower() not in MISSING for n in names]
    fits = _NUMBERS.fullmatch(first) and len(first.replace(",", " ").split()) == count
    return names if fits and all(is_name) and (count > 1 or " " in lines[0]) else []


def read_gslib(content: bytes, name: str, names: list[str], options: ReadOptions) -> Table:
    limits.check_shape(name, content.count(b"\n"), len(names))
    body = re.split(rb"\r*\n|\r", content, maxsplit=len(names) + 2)[-1]
    body = re.sub(rb"(?<=[\d.])[dD](?=[-+]?\d)", b"e", body).translate(bytes.maketrans(b",", b" "))
    header = " ".join(f"c{k}" for k in range(len(names))).encode()
    as_text = ReadOptions(
        delimiter=" ",
        decimal=".",
        header_row=len(names) + 2,
        column_names=options.column_names or names,
        missing=options.missing,
    )
    log.info("%s is GSLIB, with %s.", name, counted(len(names), "column"))
    text = read_delimited(b"\n" * (len(names) + 1) + header + b"\n" + body, name, as_text)
    columns = {label: _without_codes(text, label) for label in text.columns}
    return new_table(name, columns, options, text.row_numbers, unit="line", first_word_names=True)


def _without_codes(table: Table, column: str) -> pa.Array:
    """A column's numbers, with null for GSLIB's codes for no value: ±1e21, -999 and the like."""
    values = table.written_numbers(column)[0]
    coded = np.abs(values) >= _TRIMMED
    code = numbers.likely_sentinel(np.where(coded, np.nan, values))
    if code is not None and code <= -999:
        coded |= values == code
    if coded.any():
        table.remark(
            f"{values[coded][0]:g} stands for no value in {quoted(column)}, as is usual in GSLIB "
            f"({counted(coded.sum(), 'row')})."
        )
    return pa.array(values, mask=coded | np.isnan(values))
