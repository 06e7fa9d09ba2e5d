"""Parse dates in text, as seconds on the wall clock and the UTC offsets written beside them."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.tables.cells.arrow import (
    CellError,
    floats,
    map_distinct,
    matching,
    refuse_unless,
    to_mask,
)
from kriglet.trainer.tables.cells.names import listed, quoted
from kriglet.trainer.tables.times import clocks, languages
from kriglet.trainer.tables.times.clocks import DASH, DAY, POINT

_MONTHS = [name[:3] for name in languages.MONTHS.split()]
_WORD = "|".join([*languages.MONTHS.split(), "sept", *_MONTHS])
# Hours ahead of UTC. BST, CST and IST are left out, as each stands for several zones.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
_WEEKDAY = r"(?:(?:mon|tues?|wed|wednes|thu|thurs?|fri|sat|satur|sun)(?:day)?\.?,? +)?"
_DATE = (
    rf"(?P<a>\d{{1,4}}|{_WORD})(?:st|nd|rd|th)?(?:[-/年]|\. ?| )"
    rf"(?P<b>\d{{1,2}}|{_WORD})(?:st|nd|rd|th)?(?:[-/月]|[.,] ?| )(?P<c>\d{{4}}|\d{{1,2}})[日.]?"
)
_ZONE = rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)}|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?"
_STAMP = rf"(?i:{_WEEKDAY}{_DATE}(?:(?:,? +|[t_]){clocks.FIELDS}{_ZONE})?)"
_UNTIL = rf"(?:{DASH}|/)\d{{1,4}}[-./]\d\d?[-./]\d{{2,4}}(?:[ T].*)?"  # the end of a range of dates
_CTIME = rf"(?i)^{_WEEKDAY}({_WORD}) +(\d\d?) (\d\d:\d\d:\d\d(?: [a-z]{{3,4}})?) (\d{{4}})$"
# Other forms, and how each is written in full. A month or a quarter stands for its first day.
_SHORT_FORMS = (
    (r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)$", r"\1-\2-\3 \4:00"),
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
    (rf"(?i)^(\d{{4}})[-/m 年]?(\d\d?|{_WORD})月?$", r"\1-\2-01"),
    (rf"(?i)^(\d\d?|{_WORD})\.?[-/ ](\d{{4}})$", r"\2-\1-01"),
    (rf"(?i)^({_WORD})[- ](\d\d)$", r"1 \1 \2"),
    (r"(?i)^(q[1-4])[-/ ](\d{4})$", r"\2\1"),
    *((rf"(?i)^(\d{{4}})[- ]?q{k + 1}$", rf"\1-{3 * k + 1}-01") for k in range(4)),
    (_CTIME, r"\2 \1 \4 \3"),
    (rf"^(.{{8,}}?){_UNTIL}$", r"\1"),
)
_YEAR = r"(?:19|20)\d\d"
_MONTH_AND_TWO_DIGITS = rf"(?i:(?:{_WORD})[- ]\d\d)"
_MONTH = (  # a month or a quarter with no day
    rf"\d{{4}}-(?:0\d|1[012])|{_YEAR}(?:[/m年](?:0?[1-9]|1[012])月?|[- ](?:{_WORD})|[- ]?q[1-4])"
    rf"|(?:(?:0?[1-9]|1[012])[-/]|(?:{_WORD}|q[1-4])\.?[-/ ]){_YEAR}|{_MONTH_AND_TWO_DIGITS}"
)
# Every English form of a date.
_ENGLISH = rf"(?i:{_STAMP}(?:{DASH}{POINT}|{_UNTIL})?|\d{{8}}T\d{{4,6}}\S*|{_MONTH}|{_CTIME[5:-1]})"
# A year among other things, or two numbers around a word: worth trying in other languages.
LIKE_A_DATE = (
    rf"(?:.{{0,40}}\D)?{_YEAR}\D.{{1,40}}|.{{1,40}}[^\d.,]{_YEAR}|.{{0,30}}\d\.\d\d?\.{_YEAR}"
    r"|(?:\D{2,20})?\d\d?[-./ ]+(?:\D{3,12}|\d\d?)[-./ ]\d\d(?:\D.{0,20})?"
)
_HAS_A_WORD = r".*[^ -@\[-`].*"
_ADVICE = "Write dates as 2024-03-25 18:30."


class Timestamps(NamedTuple):
    wall: FloatArray  # seconds from 1970 to what the clock showed; NaN if missing
    offset: FloatArray  # seconds ahead of UTC; NaN where none is written
    has_clock: bool
    order: str | None = None  # "dmy" or "mdy", if that had to be worked out


def parse_stamps(cells: pa.Array, order: str | None) -> Timestamps:
    """Text, with null for missing, as dates. Each different text is parsed once."""
    try:
        cells[:100].cast(pa.timestamp("us"))  # fail early
        wall = floats(cells.cast(pa.timestamp("us")).cast(pa.int64())) / 1e6
        has_clock = (pc.max(pc.binary_length(cells)).as_py() or 0) > 10
        return Timestamps(wall, np.full(len(cells), np.nan), has_clock)
    except pa.ArrowInvalid:
        pass
    coded = cells.dictionary_encode()
    codes = coded.indices.fill_null(-1).to_numpy()
    try:
        stamps = _parse_distinct(coded.dictionary, order)
    except CellError as error:
        raise CellError(int(np.argmax(codes == error.index)), str(error)) from None
    wall, offset = (np.append(values, np.nan)[codes] for values in stamps[:2])
    return stamps._replace(wall=wall, offset=offset)


def are_dates(texts: pa.Array) -> BoolArray:
    """Which texts have the form of a date, in any language."""
    found = matching(texts, _ENGLISH)
    others, readings = _translated(texts, found)
    found[others] = list(map(bool, readings))
    return found


def _translated(texts: pa.Array, english: BoolArray) -> tuple[BoolArray, list[tuple[str, ...]]]:
    """A mask of the texts that may be dates in another language, and their English translations."""
    if english.all() or not (others := ~english & matching(texts, LIKE_A_DATE)).any():
        return np.zeros(len(texts), bool), []
    others &= matching(texts, _HAS_A_WORD)
    chosen, is_date = texts.filter(others).to_pylist(), re.compile(_ENGLISH, re.ASCII).fullmatch
    return others, languages.in_english(chosen, is_date) if chosen else []


def _in_full(texts: pa.Array) -> pa.Array:
    """Dates as `_STAMP` has them: in English, with a day, and without the end of a range."""
    rewritten = texts
    others, readings = _translated(texts, matching(texts, _ENGLISH))
    if others.any():
        english = []
        for index, found in zip(np.flatnonzero(others), readings, strict=True):
            text = texts[index].as_py()
            if len(months := {month for f in found for month in re.findall(_WORD, f)}) > 1:
                raise CellError(
                    int(index),
                    f"the month in {quoted(text)} is {listed(sorted(months))} in different "
                    f"languages. {_ADVICE}",
                )
            english.append(found[0] if found else text)
        rewritten = pc.replace_with_mask(texts, pa.array(others), pa.array(english, pa.string()))
    if (short := matching(rewritten, _MONTH_AND_TWO_DIGITS)).any():
        named = rewritten.filter(short).to_pylist()
        if len({text[:3] for text in named}) < min(len({text[-2:] for text in named}), 12):
            raise CellError(int(short.argmax()), f"{quoted(named[0])} has no year. {_ADVICE}")
    if not matching(rewritten, _STAMP).all():
        for form, full in _SHORT_FORMS:
            rewritten = pc.replace_substring_regex(rewritten, form, full)
    return _without_range_ends(rewritten)


def _without_range_ends(texts: pa.Array) -> pa.Array:
    """06:00-07:00 after a date is a range if its end moves with its start, and else an offset."""
    ranged = rf"(?i)^(?P<date>.*[ T])(?P<range>{POINT}{DASH}{POINT})$"
    if not to_mask(pc.match_substring_regex(texts, ranged)).any():
        return texts
    parts = pc.extract_regex(texts, ranged)
    ranges = parts.field("range").filter(parts.is_valid()).unique()
    start, end = clocks.bounds(ranges)
    lengths = (end - start) % DAY
    moves = np.ptp(end) > 0 and (lengths == np.median(lengths)).mean() >= 0.9
    if not moves and matching(ranges, r".*-(0\d|1[012]):(00|30)").all():
        return texts
    return pc.replace_substring_regex(texts, rf"(?i)^(.*[ T]{POINT}){DASH}{POINT}$", r"\1")


def _parse_distinct(texts: pa.Array, order: str | None) -> Timestamps:
    """Parse texts as three fields, which are the year, month and day in some order.

    A four-digit year or a named month fixes the order. Otherwise it is `order`, or is detected.
    """
    parts = pc.extract_regex(texts, f"^{_STAMP}$")
    if parts.null_count or to_mask(pc.starts_with(parts.field("zone"), "-")).any():
        parts = pc.extract_regex(_in_full(texts), f"^{_STAMP}$")
    refuse_unless(texts, to_mask(parts.is_valid()), "a date in a form that kriglet knows", _ADVICE)
    a, b, c = (parts.field(name) for name in "abc")
    first, second, third = (map_distinct(field, _number_or_month) for field in (a, b, c))
    month_first, month_second = (~to_mask(pc.ascii_is_decimal(field)) for field in (a, b))
    year_first = matching(a, r"\d{4}")
    if order == "ymd":
        year_first |= ~month_first & ~matching(c, r"\d{4}")
    ambiguous = ~(year_first | month_first | month_second)

    def days(month_leads: bool) -> FloatArray:
        leads = month_first | (ambiguous & month_leads)
        year = np.where(year_first, first, third)
        year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)  # 1970 to 2069
        day = np.where(year_first, third, np.where(leads, second, first))
        return days_from_1970(year, np.where(leads, first, second), day)

    by_order = {"dmy": days(False), "mdy": days(True)}
    found = None
    if order not in by_order and ambiguous.any():
        order = found = _detect_order(texts, by_order["dmy"], by_order["mdy"])
        # If the dates span less time when read with the year first, that may be meant.
        as_found, year_led = by_order[order], days_from_1970(first + 2000, second, third)
        if (third < 100).all() and np.ptp(year_led) < np.ptp(as_found):  # NaN compares false
            raise CellError(
                0,
                f"{quoted(texts[0].as_py())} may have the year first or last. "
                f"Pass --date-order ymd or --date-order {order}.",
            )
    wall = by_order.get(order or "", by_order["dmy"]) * DAY + clocks.seconds_in(parts)
    what = f"a date in the order {order}" if ambiguous.any() else "a date"
    refuse_unless(texts, ~np.isnan(wall), what)
    has_clock = bool(to_mask(pc.not_equal(parts.field("hour"), "")).any())
    return Timestamps(wall, map_distinct(parts.field("zone"), _zone_seconds), has_clock, found)


def _detect_order(texts: pa.Array, day_first: FloatArray, month_first: FloatArray) -> str:
    """ "dmy" or "mdy", whichever makes more dates valid. A tie that matters is a CellError."""
    lead = int(np.isnan(month_first).sum()) - int(np.isnan(day_first).sum())
    differs = np.abs(day_first - month_first) > 0
    if lead == 0 and differs.any() and not np.isnan(day_first).any():
        index = int(differs.argmax())
        if not matching(texts, r"\d\d?\.\d\d?\.\d{4}.*").all():  # no country puts months first so
            raise CellError(
                index,
                f"{quoted(texts[index].as_py())} may have the day or the month first. "
                "Pass --date-order dmy or --date-order mdy.",
            )
    return "mdy" if lead < 0 else "dmy"


def days_from_1970(year: FloatArray, month: FloatArray, day: FloatArray) -> FloatArray:
    """Days from 1970, or NaN for a date that does not exist."""
    months = np.nan_to_num((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
    start, end = ((months + k).astype("M8[D]").astype(np.int64) for k in (0, 1))
    exists = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return np.where(exists, start + day - 1, np.nan)


def _number_or_month(text: str) -> float:
    return float(text) if text.isdigit() else _MONTHS.index(text[:3].lower()) + 1


def _zone_seconds(text: str) -> float | None:
    hours = _ZONE_HOURS.get(text.lower())
    return offset_seconds(text) if hours is None else 3600 * hours


def offset_seconds(text: str) -> float | None:
    """How far "+01:00" or "UTC-5" is ahead of UTC; None for any other text."""
    if match := re.fullmatch(r"(?i)(?:utc|gmt)?([-+])(\d\d??)(?::?(\d\d))?", text):
        return float(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    return None
