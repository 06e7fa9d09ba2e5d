"""Parse times of day, such as 18:00 or 6 pm. A range such as 6:00-6:59 stands for its start."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tables.cells.arrow import NO_TEXT, floats, refuse_unless, to_mask

HOUR, DAY = 3600.0, 86400.0  # seconds

_GAP = "[ \u00a0\u202f]?"
_HALF = r"[ap]\.? ?m\.?"  # of the day: am or pm
_UNIT = r"(?: ?(?:h|hs|hrs|uhr|uur|時|时|시))?"  # words for o'clock
DASH = r"(?: ?[-–—~] ?| (?:to|bis|à|a|tot) )"
FIELDS = (
    r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf"{_GAP}(?P<half>{_HALF})?"
)
# POINT can only be a time of day. END, such as a bare 6, is one only at the end of a range.
POINT = (
    rf"\d{{1,2}}(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d| ?[ap]m)(?:{_GAP}{_HALF})?{_UNIT}"
)
END = rf"(?:{POINT}|\d{{1,2}}(?:\.\d\d)?{_UNIT})"
CLOCK = rf"(?i:(?:{END}{DASH})?{POINT}|{END}{DASH}\d{{1,2}}(?:\.\d\d)? ?(?:uhr|uur))"
# Beside a date, and under a name such as "hour", these are times too: 6, 6-7, 6h, 0600-0700.
BARE_HOUR = rf"(?i:(?:[01]?\d|2[0-4])(?:\.00|\.15|\.30|\.45)?{_UNIT}(?:{DASH}{END})?)"
PACKED = r"(?:[01]?\d|2[0-4])[0-5]\d"  # hours and minutes run together, as 0600


def parse_clocks(cells: pa.Array, *, packed: bool = False) -> FloatArray:
    """Text such as 18:00, 18.00.00 or 6 pm, with null for missing, as seconds from midnight. If
    `packed`, 30 is half past midnight and 600 is six o'clock."""
    coded = cells.dictionary_encode()
    texts = pc.utf8_lpad(coded.dictionary, 4, "0") if packed else coded.dictionary
    texts = pc.replace_substring_regex(texts, r"\b(\d\d?)(\d\d)( ?- ?\d{3,4})$", r"\1:\2")
    texts = pc.replace_substring_regex(texts, r"^(\d\d?)(\d\d)$", r"\1:\2")
    seconds = np.append(bounds(texts)[0], np.nan)[coded.indices.fill_null(-1).to_numpy()]
    refuse_unless(cells, to_mask(cells.is_null()) | ~np.isnan(seconds), "a time of day")
    return np.asarray(seconds)


def bounds(texts: pa.Array) -> tuple[FloatArray, FloatArray]:
    """Where each range starts and ends; NaN for what is no time. 11-12 pm starts at 11 am."""
    ends = pc.extract_regex(texts, f"(?i)^(?P<start>.*?)(?:{DASH}(?P<end>{END}))?$")
    first, last = (
        pc.extract_regex(ends.field(name), f"(?i)^{FIELDS}{_UNIT}$") for name in ("start", "end")
    )
    start, end = (np.where(to_mask(p.is_valid()), seconds_in(p), np.nan) for p in (first, last))
    plain_start, plain_end = (to_mask(pc.equal(p.field("half"), "")) for p in (first, last))
    borrows = plain_start & ~plain_end & ~np.isnan(end)  # The start takes the end's am or pm.
    return np.where(borrows, (end - (end - start) % (DAY / 2)) % DAY, start), end


def seconds_in(parts: pa.StructArray) -> FloatArray:
    """Seconds from midnight of what `FIELDS` matched, up to 24:00; NaN if there is no such time."""

    def number(name: str) -> FloatArray:
        text = pc.replace_substring(parts.field(name), ",", ".")
        return np.nan_to_num(floats(pc.if_else(pc.equal(text, ""), NO_TEXT, text)))

    hour, minute, second = map(number, ("hour", "minute", "second"))
    am, pm = (to_mask(pc.starts_with(pc.ascii_lower(parts.field("half")), half)) for half in "ap")
    valid = (minute < 60) & (second < 61) & ~(am & (hour > 12))
    seconds = np.where(am | pm, hour % 12 + 12 * pm, hour) * 3600 + minute * 60 + second
    return np.where(valid & (seconds <= DAY) & (hour <= 24), seconds, np.nan)
