"""`ReadOptions`: the flags that say how to read a table."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike

DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Each field is the flag of that name, and None means "detect it".

    Parameters
    ----------
    sheet : str or int
        A sheet, a layer or a zip archive's member, by name or by number from 1.
    encoding : str
        The code page of a text file, such as "cp1250".
    delimiter : str
        What separates cells: a character, "tab" or "space".
    decimal : {"point", "comma"}
        The decimal mark, for numbers such as 1.234.
    header_row : int
        The row that names the columns, from 1; 0 if there is none.
    column_names : list of str
        Names for the columns, in order, in place of the file's.
    missing, not_missing : list
        Further marks for a missing value; and usual marks that are levels, such as "NA".
    date_order : {"dmy", "mdy", "ymd"}
        For dates such as 01/02/03.
    time_zone : str
        The zone of the clock, such as "Europe/Paris" or "+01:00".
    step : str
        The length of a row, such as "5min", for a Home Assistant history or a join.
    where : list of str, or dict
        Conditions on the rows to keep, such as "year>=2015", or a mapping of column to value.
    crs : str
        The coordinate system of projected positions, such as "EPSG:27700".
    sumo_network, sumo_detectors : path
        The .net.xml file, and the file of induction loops, that give SUMO's output positions.
    side_table : bool
        Set by `for_side_table`.

    Examples
    --------
    >>> options = kriglet.ReadOptions(missing=[-1], where={"road": "A1"})
    >>> kriglet.read_table({"road": ["A1", "A1", "B2"], "n": [4, -1, 7]}, options).numbers("n")
    array([ 4., nan])
    """

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    column_names: Sequence[str] = ()
    missing: Sequence[str | float] = ()
    not_missing: Sequence[str] = ()
    date_order: str | None = None
    time_zone: str | None = None
    step: str | None = None
    where: Sequence[str] | Mapping[str, Any] = ()
    crs: str | None = None
    sumo_network: PathLike | None = None
    sumo_detectors: PathLike | None = None
    side_table: bool = False

    def __post_init__(self) -> None:
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.where, Mapping):
            store("where", [f"{column}={value}" for column, value in self.where.items()])
        for name in ("column_names", "missing", "not_missing", "where"):
            given = getattr(self, name)
            store(name, tuple(map(str, [given] if isinstance(given, str | int | float) else given)))
        if self.delimiter is not None:
            mark = DELIMITERS.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
                raise InputError(f'--delimiter "{mark}": give one character, "tab" or "space".')
            store("delimiter", mark)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMALS:
                raise InputError(f'--decimal "{self.decimal}": give "point" or "comma".')
            store("decimal", _DECIMALS[self.decimal.lower()])
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f'--date-order "{self.date_order}": give dmy, mdy or ymd.')
        if self.header_row is not None and self.header_row < 0:
            raise InputError("--header-row counts from 1. Give 0 for a table with no header.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f'--encoding "{self.encoding}" is not known. Try cp1252, cp1250 or utf-16.'
                ) from None

    def for_side_table(self) -> "ReadOptions":
        """The options for a command's second table, such as its sensors.

        What describes the first file's layout is dropped, `encoding` yields to valid UTF-8, and a
        condition on a column that the table lacks is passed over.
        """
        layout: dict[str, Any] = dict.fromkeys(("sheet", "delimiter", "header_row", "step"))
        return replace(self, **layout, column_names=(), side_table=True)
