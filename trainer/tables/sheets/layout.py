"""Find a sheet's or a text file's header, and the rows that are not data."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import BoolArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells import names
from kriglet.trainer.tables.cells.arrow import matching, to_mask
from kriglet.trainer.tables.cells.names import counted, listed
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sheets.cell_kinds import (
    DATE,
    EMPTY,
    MOST_COLUMNS,
    NUMBER,
    TEXT,
    Rows,
    is_blank,
    kinds_of,
)
from kriglet.trainer.tables.sheets.summary_rows import SummaryFinder

log = logging.getLogger(__name__)

SAMPLE_ROWS = 300  # a header further down needs --header-row
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°].?|deg\w*|[kcm]?[mg]|m?s|h|min|[km]ph|pp[mb]|[hk]?Pa|\S{1,8}/\S{1,3}|UTC"
)


class Layout(NamedTuple):
    header: int | None  # index of the row of names
    start: int  # index of the first row that may be data


def find_layout(rows: Rows, options: ReadOptions) -> Layout:
    """Find the header from the kinds of cell in the first rows.

    The lower half of the rows shows which columns hold numbers or dates. Data begin at the first
    full row whose cells are of those kinds. Of the rows above it, the header is the one with the
    most cells of another kind.
    """
    if options.header_row is not None:
        return Layout(options.header_row - 1 if options.header_row else None, options.header_row)
    kinds = kinds_of(rows, options.missing)
    kinds[[bool(row) and row[0].startswith("# ") and not _names_only(row) for row in rows]] = EMPTY
    filled = (kinds != EMPTY).sum(axis=1)
    if not filled.any():
        return Layout(None, 0)
    # A full row has over half as many cells as the fullest quarter of the rows. Titles have fewer.
    full = np.flatnonzero(filled > np.percentile(filled[filled > 0], 75) / 2)
    body = kinds[full[len(full) // 2 :]]
    votes = np.array([(body == kind).sum(axis=0) for kind in (NUMBER, DATE, TEXT)])
    modal = np.array([NUMBER, DATE, TEXT])[votes.argmax(axis=0)]
    typed = (modal != TEXT) & votes.any(axis=0)  # the columns of numbers or dates
    agrees = (kinds == modal)[:, typed].sum(axis=1)  # each row's cells of their column's kind
    differs = ((kinds != modal) & np.isin(kinds, (TEXT, NUMBER, DATE)))[:, typed].sum(axis=1)
    used = (body != EMPTY).any(axis=0).sum()  # the number of columns with data
    fullest_yet = filled > np.maximum.accumulate(np.append(0, filled[:-1]))
    above = np.flatnonzero(fullest_yet & (differs > 0) & (agrees == 0))  # ends any preamble
    earliest = above[above <= full[len(full) // 2]].max(initial=0)
    data = [i for i in full if agrees[i] and not differs[i] and i >= earliest]
    if not data:  # all text
        header = int(np.argmax(filled >= np.median(filled[full])))
        return Layout(header, header + 1)
    first = int(data[0])
    # A header fills over half the columns; or, as R writes it, has a name for all but the first.
    wide = [i for i in range(first) if filled[i] > used / 2 or filled[i] == used - 1 == differs[i]]
    best = max(
        wide,
        key=lambda i: (not _is_units(rows[i]), differs[i], filled[i], _role_count(rows[i]), i),
        default=None,
    )
    if best is not None and (differs[best] or (kinds[best] == TEXT).any()):
        # The next row holds units if it looks like them, or has words over all typed columns.
        units = best + 1 < first and not agrees[best + 1] and differs[best + 1] > 0
        units = units and (_is_units(rows[best + 1]) or differs[best + 1] == typed.sum() > 1)
        return Layout(best, best + 1 + bool(units))
    # Nothing above the data is a header.
    unnamed_corner = kinds[first, 0] == EMPTY and (body[:, 0] != EMPTY).all()
    if unnamed_corner or _role_count(rows[first]):  # numbers for names: "sensor, 2019, 2020"
        return Layout(first, first + 1)
    while first > 0 and agrees[first - 1] and not differs[first - 1]:
        first -= 1
    return Layout(None, first)


def header_of(rows: Rows, layout: Layout, options: ReadOptions) -> list[str]:
    """The header's cells. Where it only repeats a unit, the names are in the row above."""
    if layout.header is None:
        return []
    header = list(rows[layout.header])
    if layout.header and options.header_row is None:
        above, times = rows[layout.header - 1], Counter(cell.strip() for cell in header)
        units = [k for k, cell in enumerate(header) if _UNIT.fullmatch(cell.strip())]
        named = all(k < len(above) and above[k].strip() for k in units)
        if named and any(times[header[k].strip()] > 1 for k in units):
            header = [above[k] if k in units else cell for k, cell in enumerate(header)]
    return header


def _names_only(row: Sequence[str]) -> bool:
    """Whether a line that begins with # is a header, as NumPy writes: only short cells."""
    return len(row) > 1 and all(cell.strip() and len(cell.split()) <= 3 for cell in row)


def _role_count(row: Sequence[str]) -> int:
    """How many cells are well-known column names, such as "time" or "latitude"."""
    return sum(names.has_role(cell) for cell in row[:MOST_COLUMNS])


def _is_units(row: Sequence[str]) -> bool:  # whether half its cells or more are units
    cells = [cell.strip() for cell in row if cell.strip()]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return 2 * units >= len(cells) > 0 and not _role_count(row)


def name_columns(
    name: str, header: Sequence[str], body: list[pa.Array], options: ReadOptions
) -> dict[str, pa.Array]:
    """Columns by name, less those that have neither a name nor content."""
    titles = [title.strip() if title.strip(" ,;") else "" for title in header]
    titles += [""] * (len(body) - len(titles))
    kept = [k for k, cells in enumerate(body) if titles[k] or not is_blank(cells).all()]
    if not header and kept:
        kept = list(range(kept[0], kept[-1] + 1))
    titles = [titles[k] for k in kept]
    if options.column_names:
        if len(options.column_names) != len(kept):
            raise InputError(
                f"{name} has {counted(len(kept), 'column')}, but --column-names gives "
                f"{len(options.column_names)}. Give one name for each."
            )
        titles = list(options.column_names)
    labels = names.distinct(titles)
    if repeated := [title for title, count in Counter(titles).items() if title and count > 1]:
        log.warning("%s repeats the name %s; later ones gain _2, _3...", name, listed(repeated))
    return {label: body[k] for label, k in zip(labels, kept, strict=True)}


def log_layout(name: str, layout: Layout, options: ReadOptions) -> None:
    """Log where the header was found, unless it is the first row or the user named it."""
    if options.header_row is not None:
        return
    if layout.header is None and not options.column_names:
        log.info("%s has no header (--header-row), so its columns are column_1, column_2...", name)
    if layout.header is None and layout.start:
        log.info("%s: the table begins on row %d.", name, layout.start + 1)
    elif layout.header is not None and layout.start > 1:
        units = ", with units below it" if layout.start > layout.header + 1 else ""
        log.info("%s: the header is row %d%s (--header-row).", name, layout.header + 1, units)


def data_rows(
    name: str, header: Sequence[str], body: list[pa.Array], options: ReadOptions
) -> BoolArray:
    """Which rows are data, and not filler, comments, the header again, summaries or notes."""
    filler = _rows_where(body, lambda k, cells: matching(cells, r"[,;\x1a]*|[-=_]+"))
    if len(body) == 1:  # an empty line is a missing value here, unless nothing follows
        filler = np.logical_and.accumulate(filler[::-1])[::-1]
    titles = [*(title.strip() for title in header), *[""] * len(body)]
    marked = to_mask(pc.starts_with(body[0], "#")) & (len(body) > 1)
    # A comment has a space after its #, or no other cell. If ids such as "#12" occur, it has both.
    if marked.any():
        alone = _rows_where(body, lambda k, cells: is_blank(cells) | (k == 0))
        spaced = matching(body[0], r"#+(\s.*)?")
        hashed_ids = (marked & ~spaced & ~alone).any() or marked.all()
        marked &= (spaced & alone) if hashed_ids else (spaced | alone)
    reasons = {
        "empty": filler,
        "commented out": marked,
        "repeating the header": _rows_where(
            body, lambda k, cells: to_mask(pc.equal(pc.utf8_ltrim(cells, "\ufeff"), titles[k]))
        ),
    }
    dropped = np.any(list(reasons.values()), axis=0)
    reasons["repeating the header"] &= ~filler
    notes = _closing_notes(body, dropped)
    summaries, rest = np.zeros(len(dropped), bool), np.flatnonzero(~dropped & ~notes)
    if len(rest) > 1:
        left = [c if len(rest) == len(c) else c.take(rest) for c in body[:MOST_COLUMNS]]
        summaries[rest] = SummaryFinder(titles, left, options).run()
    if summaries.any():
        notes |= _closing_notes(body, dropped | notes | summaries)
        last = np.flatnonzero(summaries)[-50:]  # The message quotes the first word of a few.
        rows = ([cells[row].as_py() for cells in body[:4]] for row in last)
        words = (next((c for c in row if re.search(r"[^\W\d]{2}|^\D$", c)), "") for row in rows)
        labels = listed(list(filter(None, dict.fromkeys(words))), 6)
        reasons["of totals or other summaries" + f" ({labels})" * bool(labels)] = summaries
    reasons["of notes at the end"] = notes
    dropped |= notes | summaries
    if dropped.any() and not dropped.all():
        why = ", ".join(f"{rows.sum():,} {why}" for why, rows in reasons.items() if rows.any())
        log.info("%s: left out %s: %s.", name, counted(dropped.sum(), "row"), why)
    return ~dropped


def _rows_where(body: list[pa.Array], test: Callable[[int, pa.Array], BoolArray]) -> BoolArray:
    """Rows in which every cell passes. Each column is tried only on the rows still in question."""
    rows = np.flatnonzero(test(0, body[0]))
    for k in range(1, len(body)):
        if len(rows):
            rows = rows[test(k, body[k].take(rows))]
    passed = np.zeros(len(body[0]), dtype=bool)
    passed[rows] = True
    return passed


def _closing_notes(body: list[pa.Array], dropped: BoolArray) -> BoolArray:
    """A mask of footnotes in the last 60 rows: one or two cells of words where data are numbers."""
    closing = np.zeros(len(dropped), dtype=bool)
    last = np.flatnonzero(~dropped)[-60:]
    if len(body) < 2 or len(last) < 2:
        return closing
    rows = list(zip(*(cells.take(last).to_pylist() for cells in body[:MOST_COLUMNS]), strict=True))
    kinds = kinds_of(rows)
    is_value = np.isin(kinds, (NUMBER, DATE))
    typed = is_value.sum(axis=0) > (kinds == TEXT).sum(axis=0)
    for place in range(len(last) - 1, 0, -1):
        if not typed.any() or not (filled := np.flatnonzero(kinds[place])).size:
            break
        lead = rows[place][filled[0]]
        only_words = kinds[place, filled[0]] == TEXT and not is_value[place, typed].any()
        is_prose = len(lead.split()) > 3 or re.search(r":( |$)", lead)
        stands_out = typed[filled[0]] or is_prose or dropped[last[place] - 1]
        is_id = re.fullmatch(r"\S*\d\S*", lead) or sum(row[filled[0]] == lead for row in rows) > 1
        if is_id or not (only_words and filled.size <= 2 and stands_out):
            break
        closing[last[place]] = True
    return closing
