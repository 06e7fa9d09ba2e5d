"""The base of `Table`: finds a column by its name, or by its role (time, latitude, sensor...), and
reads it as text, as labels of a category, or as plain numbers."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells import names, numbers
from kriglet.trainer.tables.cells.arrow import (
    MISSING,
    CellError,
    as_text,
    floats,
    is_text,
    match_rate,
    matching,
    sample,
    seconds_of,
)
from kriglet.trainer.tables.cells.names import counted, listed, quoted
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.times import clocks, dates

log = logging.getLogger(__name__)

# Any other name for the time yields to a column that holds dates.
_SURE_TIMES = ("datetime", "dateandtime", "datetimeutc", "time", "timeutc", "timestamp", "date")
_ALSO_LABELS = {"none", "nil", "nd"}  # missing among numbers, but a category among labels
_MOST_CLASSES = 20  # With more distinct values, cells such as "30 mph" are numbers with a unit.


@dataclass
class Origin:
    """What is known of the whole file. Every selection of its rows shares this."""

    columns: Mapping[str, pa.Array]
    unit: str = "row"  # what messages call a row: "feature", "line" and so on
    point_is_usual: bool = True  # False where 1.234 may well mean 1234
    decimal_mark: str | Literal[False] | None = False  # of the whole file; False until detected
    remarks: set[str] = field(default_factory=set)  # those already logged
    position_columns: tuple[str, str] | None = None
    row_numbers: IntArray | None = None
    is_in_steps: bool = False  # whether it was resampled from a Home Assistant history
    first_word_names: bool = False  # whether a description may follow a column's name
    systems: Mapping[str, str | None] = field(default_factory=dict)  # geometry column -> its CRS
    derived: tuple[str, ...] = ()  # the position columns that were made from geometry


class RawTable:
    """Named columns of equal length. `rows` are their numbers in the file, for messages."""

    def __init__(
        self,
        name: str,
        columns: Mapping[str, pa.Array],
        rows: IntArray,
        options: ReadOptions,
        origin: Origin | None = None,
    ) -> None:
        self.name = name
        self.options = options
        self.origin = origin or Origin(columns)
        if self.origin.row_numbers is None:
            self.origin.row_numbers = rows
        self._cells = dict(columns)
        self.row_numbers = rows
        self._samples: dict[str, list[str]] = {}
        self._dated: dict[str, bool] = {}
        self._numbers: dict[str, FloatArray] = {}

    @property
    def columns(self) -> list[str]:
        return list(self._cells)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {counted(len(self), 'row')} of {listed(self.columns)}>"

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column's name, given in any letter case."""
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.name}: {quoted(name)} could be {listed(found)}. Name one.")
        advice = names.suggestion(str(name), self.columns)
        header_was_found = self.options.header_row is None and (self.row_numbers[:1] > 1).any()
        if header_was_found and advice.startswith("Its"):
            advice += " If those are not its names, pass --header-row."
        if self.columns[0] == "column_1" and self.columns[-1] == f"column_{len(self._cells)}":
            advice = "It has no header: name its columns with --column-names, or see --header-row."
        if self.is_history:
            advice = (
                "It is a Home Assistant history: for a column of each entity, pass --step 5min."
            )
        raise InputError(f"{self.name} has no column {quoted(name)}. {advice}")

    @property
    def is_history(self) -> bool:
        """Whether it has the columns of Home Assistant's history."""
        return all(name in self for name in ("entity_id", "state", "last_changed"))

    def _matches(self, name: str) -> list[str]:  # exactly, or else ever more loosely
        if name in self._cells:
            return [name]
        for key in (names.normalized, names.casefolded, names.underscored):
            if found := [column for column in self._cells if key(column) == key(str(name))]:
                return found
        if self.origin.first_word_names:
            word = names.alphanumeric(str(name))
            return [c for c in self._cells if names.alphanumeric(c.split()[0]) == word]
        return []

    @overload
    def find(
        self,
        role: str,
        given: str | None = None,
        required: Literal[True] = True,
        *,
        candidates: Sequence[str] | None = None,
        flag: str | None = None,
    ) -> str: ...

    @overload
    def find(
        self,
        role: str,
        given: str | None = None,
        required: bool = True,
        *,
        candidates: Sequence[str] | None = None,
        flag: str | None = None,
    ) -> str | None: ...

    def find(
        self,
        role: str,
        given: str | None = None,
        required: bool = True,
        *,
        candidates: Sequence[str] | None = None,
        flag: str | None = None,
    ) -> str | None:
        """The column `given`, or else the one with an obvious name for a role in `names.ROLES`.

        `candidates` replaces the role's names, best first, and `flag` the flag that errors name.
        """
        if given is not None:
            return "+".join(self._parts(given)) if role == "time" else self.resolve(given)
        wanted = candidates or names.ROLES.get(role, [role])
        flag = flag or names.ROLE_FLAGS.get(role)
        found = names.columns_named(self.columns, wanted)
        if not found and role in names.ROLES and (not candidates or role == "sensor"):
            found = names.by_words(self.columns, role)
        if role == "time" and not candidates and not names.columns_named(found, _SURE_TIMES):
            found = [c for c in self._cells if self.holds_dates(c)] or found
            found = found or [
                c for c in self.columns[:1] if match_rate(self.sample(c), dates.LIKE_A_DATE) > 0.9
            ]
        if len(found) == 1:
            if found[0] != role:
                self.remark(f"{role} is column {quoted(found[0])}.")
            return found[0]
        advice = f"Name it with {flag}" if flag else f"Name it {quoted(wanted[0])} in the header"
        if found:
            raise InputError(f"{self.name}: the {role} could be {listed(found)}. {advice}.")
        if required:
            raise InputError(
                f"{self.name} has no obvious {role} column among {listed(self.columns)}. {advice}."
            )
        return None

    def cells(self, column: str) -> pa.Array:
        """A column as it was read."""
        return self._cells[self.resolve(column)]

    def sample(self, column: str) -> list[str]:
        """A column's first cells that are not missing, which show what it holds."""
        if column not in self._samples:
            self._samples[column] = sample(self.cells(column), self.options.missing)
        return self._samples[column]

    def text(self, column: str) -> NDArray[np.object_]:
        """The (n,) strings in `column`, as typed, so "007" is not 7. An empty cell is empty."""
        labels, codes = self.codes(column)
        return np.array([*labels, ""], dtype=object)[codes]

    def codes(self, column: str) -> tuple[list[str], IntArray]:
        """The different texts in order of appearance, and each row's index in them, or -1."""
        cells = as_text(self.cells(column))
        coded = pc.if_else(pc.equal(cells, ""), None, cells).dictionary_encode()
        seen: dict[str, int] = {}
        texts = map(names.normalized, coded.dictionary.to_pylist())
        merged = [seen.setdefault(text, len(seen)) for text in texts]
        return list(seen), np.array([*merged, -1])[coded.indices.fill_null(-1).to_numpy()]

    def labels(self, column: str, known: Sequence[str] = ()) -> tuple[list[str], IntArray]:
        """As `codes`, but a mark for no value, such as "NA", is -1 too. "None" is a label,
        and so are the `known` levels of a trained model."""
        labels, codes = self._labels(column, known)
        told = {str(mark).lower() for mark in self.options.missing}
        for mark in sorted(set(self.codes(column)[0]) - set(labels)):
            if mark.lower() not in told:
                advice = f"If it is a level, pass --not-missing {quoted(mark)}."
                self.remark(f"{quoted(mark)} is taken for a blank. {advice}", column)
        return labels, codes

    def _labels(self, column: str, known: Sequence[str] = ()) -> tuple[list[str], IntArray]:
        labels, codes = self.codes(column)
        marks = MISSING - _ALSO_LABELS - {mark.lower() for mark in self.options.not_missing}
        marks |= {str(mark).lower() for mark in self.options.missing}
        kept = [label.lower() not in marks or label in known for label in labels]
        renumbered = np.append(np.where(kept, np.cumsum(kept, dtype=int) - 1, -1), -1)
        return list(compress(labels, kept)), renumbered[codes]

    def holds_text(self, column: str) -> bool:
        """Whether a column holds labels: most cells, and most distinct texts, are not numbers."""
        if not is_text(self.cells(column)) or self.holds_dates(column) or self.holds_clocks(column):
            return False
        labels, codes = self._labels(column)
        texts = pa.array(labels, pa.string())
        numeric = matching(texts, f"{numbers.NUMBER}|{numbers.TRUTH}")
        if len(labels) > _MOST_CLASSES:
            numeric |= matching(texts, rf"[<>$]? ?(?:{numbers.NUMBER}) ?[^\d ]{{0,5}}")
        if not labels or numeric.mean() > 0.5:
            return False
        return bool(numeric[codes[codes >= 0]].mean() < 0.5)

    def holds_dates(self, column: str) -> bool:  # whether half of a sample or more are dates
        cells = self.cells(column)
        if not is_text(cells):
            return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))
        if column not in self._dated:
            found = dates.are_dates(pa.array(self.sample(column), pa.string()))
            self._dated[column] = 2 * found.sum() >= len(found) > 0
        return bool(self._dated[column]) and not self.holds_clocks(column)

    def holds_clocks(self, column: str) -> bool:
        """Whether a column holds times of day. 18.00.00 is one, but 10.03.04 may be a date."""
        cells = self.cells(column)
        if not is_text(cells):
            return bool(pa.types.is_time(cells.type))
        texts = self.sample(column)
        if match_rate(texts, r"\d\d?\.\d\d\.\d\d") >= 0.5:
            named = names.columns_named([column], names.CLOCK_NAMES)
            return bool(named) or match_rate(texts, r".*\.00(\..*)?") >= 0.5
        return match_rate(texts, clocks.CLOCK) >= 0.5

    def plain_numbers(self, column: str) -> FloatArray:
        """(n,) float64, with NaN for missing, from a column that holds no times."""
        column = self.resolve(column)
        if column not in self._numbers:
            self._numbers[column], mark = self.written_numbers(column)
            if mark:
                self.remark(f"numbers have a decimal {numbers.mark_name(mark)} (--decimal).")
            if (code := numbers.likely_sentinel(self._numbers[column])) is not None:
                text = repr(code).removesuffix(".0")
                advice = f"If it stands for no value, pass --missing {text}."
                self.remark(f"{text} is far from the other values. {advice}", column)
            blank = self.cells(column).filter(np.isnan(self._numbers[column]))
            if is_text(blank) and matching(blank.unique(), r"(?i:n\.?d\.?)").any():
                advice = f"If it means not detected: {numbers.LIMIT_ADVICE}"
                self.remark(f'"ND" is taken for no value. {advice}', column)
        return self._numbers[column].copy()

    def written_numbers(self, column: str) -> tuple[FloatArray, str | None]:
        """A column as floats, and its decimal mark unless Python's `float` reads it as it is."""
        cells, marks, mark = self.cells(column), [str(m) for m in self.options.missing], None
        with self.blaming(column):
            if is_text(cells):
                resolve_mark = partial(self._decimal_mark, column)
                values, mark = numbers.parse_numbers(cells, marks, resolve_mark)
            else:
                values = seconds_of(cells) if pa.types.is_duration(cells.type) else floats(cells)
            values = numbers.without_marks(values, marks)
            if np.isinf(values).any():
                index = int(np.isinf(values).argmax())
                text = quoted(cells[index].as_py())
                advice = f"To treat it as missing, pass --missing {text}."
                raise CellError(index, f"{text} is not finite. {advice}")
        return values, mark

    def _decimal_mark(self, column: str, cells: pa.Array) -> str:
        """The decimal mark of ambiguous cells: from the options, other rows or other columns."""
        if self.options.decimal:
            return self.options.decimal
        origin = self.origin
        whole = origin.columns[column]
        if len(whole) > len(cells) and (mark := numbers.column_decimal_mark(whole)):
            return mark
        if origin.decimal_mark is False:
            origin.decimal_mark = numbers.table_decimal_mark(origin.columns.values())
        agreed, label = origin.decimal_mark, f"{self.name}, column {quoted(column)}"
        return numbers.resolve_decimal_mark(cells, agreed, origin.point_is_usual, label)

    def _parts(self, column: str) -> list[str]:
        """The two columns that "DATE+TIME" names, or else the one column of that name."""
        for mark in "+,":
            parts = str(column).split(mark)
            if column not in self and len(parts) == 2:
                return [self.resolve(part) for part in parts]
        return [self.resolve(column)]

    def where_is(self, row: int | np.integer, column: str | None = None) -> str:
        """For a message, the file and the number there of `row` (from 0), and any `column`."""
        place = f"{self.name}, {self.origin.unit} {self.row_numbers[row]}"
        return place if column is None else f"{place}, column {quoted(column)}"

    def remark(self, text: str, doubtful_column: str | None = None) -> None:
        """Log `text` once for each file: as a warning if it names a column that may be misread."""
        if text not in self.origin.remarks:
            self.origin.remarks.add(text)
            if doubtful_column is None:
                log.info("%s: %s", self.name, text)
            else:
                log.warning("%s, column %s: %s", self.name, quoted(doubtful_column), text)

    @contextmanager
    def blaming(self, column: str) -> Iterator[None]:
        """Give an unreadable cell's error its file, row and column."""
        try:
            yield
        except CellError as error:
            raise InputError(f"{self.where_is(error.index, column)}: {error}") from None
