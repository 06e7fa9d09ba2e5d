"""Read CSV and other delimited text. The first rows give the dialect; Arrow parses the rest."""

import csv
import io
import logging
import re
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.arrow import to_mask
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets import layout
from kriglet.trainer.tables.sheets.cell_kinds import NUMBER, TEXT, is_blank, kinds_of
from kriglet.trainer.tables.sources.frames import new_table

log = logging.getLogger(__name__)

_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES = 1 << 22  # at the start, in which the dialect and the header are sought
_GUARDED = r"^'('*\s*[-=+@＝＋－＠])"  # how `write_table` keeps a formula from running


def read_delimited(content: bytes, name: str, options: ReadOptions) -> Table:
    """Read UTF-8 text. Rows are numbered as a spreadsheet would show them."""
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.replace(b"\0", b"")  # loggers pad with these
    if fenced := re.fullmatch(rb"(?s)```\w*(\n.*\n)```\s*", content):
        content = fenced[1]
    limits.check_shape(name, content.count(b"\n"), 1)
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([^\w\n"\x80-\xff])"?\n', content):
        delimiter, content = delimiter or declared[1].decode(), content[declared.end() - 1 :]
    wanted = layout.SAMPLE_ROWS + (options.header_row or 0)
    lines = _first_lines(content, wanted, name)
    delimiter = delimiter or _detect_delimiter(lines)
    if delimiter != ",":
        log.info("%s: cells are separated by %s.", name, _NAMES.get(delimiter, quoted(delimiter)))
    content = _without_padding(content, lines, delimiter)
    lines = _first_lines(content, wanted, name)
    rows, starts = _records(lines, delimiter)
    limits.check_shape(name, content.count(b"\n"), max(map(len, rows), default=0))
    found = layout.find_layout(rows, options)
    if not any(rows[found.start :]):
        raise InputError(f"{name} has no rows of data. Check the file, and --header-row.")
    layout.log_layout(name, found, options)
    header = [re.sub(_GUARDED, r"\1", cell) for cell in layout.header_of(rows, found, options)]
    if header and options.header_row is None:
        header[0] = re.sub(r"^#+ *(?!of\b)(?=\w)", "", header[0])
    lengths = Counter(len(row) for row in rows[found.start :] if row)
    usual = lengths.most_common(1)[0][0]  # the commonest number of cells in a row
    if len(header) == usual - 1 and all(line[:1] == '"' for line in lines[found.header :][:2]):
        header.insert(0, "")  # R gives its row names no heading
    width = len(header) or max(n for n, count in lengths.items() if count >= lengths[usual] / 10)
    offset = sum(len(line.encode()) for line in lines[: starts[found.start]])
    body, cell_counts = _body(content, offset, delimiter, usual, name)
    body += [pa.repeat("", len(cell_counts))] * (width - len(body))
    numbers = np.arange(len(cell_counts)) + found.start + 1
    if b'"' in content:
        _refuse_open_quote(name, body, numbers, delimiter, usual)
    body = [pc.utf8_trim_whitespace(cells) for cells in body]
    if b"'" in content:
        body = [pc.replace_substring_regex(cells, _GUARDED, r"\1") for cells in body]
    kept = layout.data_rows(name, header, body, options)
    if not kept.all():
        body = [cells.filter(kept) for cells in body]
        numbers, cell_counts = numbers[kept], cell_counts[kept]
    _check_widths(name, body, numbers, cell_counts, width)
    columns = layout.name_columns(name, header, body[:width], options)
    return new_table(name, columns, options, numbers, point_is_usual=delimiter != ";")


def _first_lines(content: bytes, count: int, name: str) -> list[str]:
    head = content[:_SAMPLE_BYTES]
    if len(content) > len(head):
        head = head[: head.rfind(b"\n") + 1]
        if not head:
            raise InputError(f"{name} has a line of over {_SAMPLE_BYTES >> 20} MiB. Is it a table?")
    return [line.decode() for line in islice(io.BytesIO(head), count)]


def _records(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Lines as rows of cells, and the line on which each row starts."""
    reader = csv.reader(lines, delimiter=delimiter)
    rows, starts = [], [0]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error:  # a huge cell: leave it to Arrow
        rows.append(lines[starts[-1]].split(delimiter))
    return rows, starts


def _detect_delimiter(lines: list[str]) -> str:
    """The delimiter that scores best: (share of rows of equal length) + (share of typed cells).

    Typed cells are numbers and dates. Commas and spaces also occur inside cells, so the constants
    favour the other delimiters.
    """
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    lines = lines[:20] + lines[20:][-40:]

    def score(delimiter: str) -> float:
        spaced = [" ".join(line.split()) for line in lines] if delimiter == " " else lines
        rows = _records(spaced, delimiter)[0]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        kinds = kinds_of([row for row in rows if len(row) == width])
        typed = (kinds >= NUMBER).sum() / max((kinds >= TEXT).sum(), 1)
        even = count / len(rows)
        if delimiter == " ":
            return even + typed - 0.3 if width > 1 else 0
        if width == 1:  # the file as a single column
            numbers = re.fullmatch(r'[-\d."]+( +[-\d."]+)+\s*', lines[-1])
            aligned = numbers and " " in lines[0].strip()
            return even + typed - 0.01 if typed and not aligned else 0.1
        return even + typed + 0.3 * (delimiter != ",")

    present = [  # Other than a comma, a delimiter must be on over a quarter of the lines.
        mark for mark in _NAMES if mark == "," or 4 * sum(mark in s for s in lines) > len(lines)
    ]
    if present == [","] or not lines:
        return ","
    scores = {mark: score(mark) for mark in present}
    if " " in scores and any(2 * sum(m in s for s in lines) > len(lines) for m in "\t;|,"):
        scores[" "] -= 0.7
    return max(scores, key=lambda mark: scores[mark])


def _without_padding(content: bytes, lines: list[str], delimiter: str) -> bytes:
    """Drop spaces that align columns, or that come between a delimiter and a quote."""
    if delimiter == " ":
        return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", content))
    mark = re.escape(delimiter)
    if not any(re.search(f'{mark} +"[^"]*" *({mark}|$)', line) for line in lines):
        return content
    return re.sub(f'("[^"]*")|(?<={mark}) +(?=")'.encode(), rb"\1", content)


def _body(
    content: bytes, offset: int, delimiter: str, width: int, name: str
) -> tuple[list[pa.Array], IntArray]:
    """Columns of text, and each row's number of cells. Rows not `width` long are parsed singly."""
    odd: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    labels = [str(k) for k in range(width)]
    try:
        even = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[offset:]),
            pyarrow.csv.ReadOptions(column_names=labels, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=b'"' in content,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(labels, pa.string())),
        )
        rows = [next(csv.reader([text], delimiter=delimiter), []) for text in odd.values()]
    except (pa.ArrowInvalid, csv.Error):
        raise InputError(
            f'{name} has a quote (") that is never closed. Close or remove it.'
        ) from None
    columns = [cells.combine_chunks() for cells in even.columns]
    counts = np.full(len(even) + len(odd), width)
    if not odd:
        return columns, counts
    places = np.fromiter(odd, np.int64)
    counts[places] = list(map(len, rows))
    limits.check_shape(name, len(counts), counts.max())
    order = np.argsort(np.concatenate([np.delete(np.arange(len(counts)), places), places]))
    columns += [pa.repeat("", len(even))] * (counts.max() - width)
    extras = ([row[k] if k < len(row) else "" for row in rows] for k in range(len(columns)))
    return [
        pa.concat_arrays([cells, pa.array(extra, pa.string())]).take(order)
        for cells, extra in zip(columns, extras, strict=True)
    ], counts


def _refuse_open_quote(
    name: str, body: list[pa.Array], numbers: IntArray, delimiter: str, width: int
) -> None:
    """Refuse a stray quote, which shows as the following rows inside one cell."""
    for cells in body:
        for row in np.flatnonzero(to_mask(pc.match_substring(cells, "\n"))):
            inside = cells[row].as_py().split("\n")[1].split(delimiter)
            if len(inside) >= max(width, 2) and (kinds_of([inside]) >= NUMBER).any():
                raise InputError(
                    f'{name}, row {numbers[row]}: a quote (") is not closed. Close or remove it.'
                )


def _check_widths(
    name: str, body: list[pa.Array], numbers: IntArray, counts: IntArray, width: int
) -> None:
    """Refuse a row with content past the last column, and warn of short rows."""
    for cells in body[width:]:
        if (extra := ~is_blank(cells)).any():
            row = extra.argmax()
            raise InputError(
                f"{name}, row {numbers[row]} has {counts[row]} cells, but the table has "
                f"{counted(width, 'column')}. Quote cells that hold the delimiter, or check "
                "--delimiter and --header-row."
            )
    short = counts < min(width, counts.max(initial=0))
    if short.any():
        log.warning(
            "%s, row %d is shorter than others (%s). Cells are taken to be missing at the end.",
            *(name, numbers[short.argmax()], counted(short.sum(), "such row")),
        )
