"""Read a GPS receiver's NMEA 0183 log, of sentences such as $GPGGA, as a row for each fix."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import counted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import new_table
from kriglet.trainer.tables.times.clocks import DAY

log = logging.getLogger(__name__)

Fields = dict[str, Any]

# What each sentence holds, in order. "-" is passed over.
_SENTENCES = {
    "GGA": "clock north north_sign east east_sign quality satellites hdop elevation - - - -",
    "RMC": "clock status north north_sign east east_sign knots course date -",
    "GNS": "clock north north_sign east east_sign modes satellites hdop elevation - -",
    "GLL": "north north_sign east east_sign clock status",
    "ZDA": "clock day month year",
    "GSA": "- dimensions" + " -" * 13 + " hdop -",
}
_SENTENCE = re.compile(
    rb"\$(?!P)([A-Z]{2}(%s),([^$*\r\n]*))(?:\*([0-9A-Fa-f]{2}))?" % "|".join(_SENTENCES).encode()
)
_QUALITIES = ("none", "gps", "dgps", "pps", "rtk", "float rtk", "estimated", "manual", "simulated")
_COLUMNS = ("latitude", "longitude", "elevation", "hdop", "satellites", "fix", "speed", "course")
_KNOT = 1852 / 3600  # m/s


def is_nmea(content: bytes) -> bool:
    """Whether sentences come early, and not as quoted cells of a table."""
    return bool(re.search(rb'(?<!")\$[A-Z]{2}(GGA|RMC|GNS|GLL|GSV|GSA),[\dAM,]', content[:20_000]))


def read_nmea(content: bytes, name: str, options: ReadOptions) -> Table:
    """Sentences that share a time (an epoch) make one fix, numbered by its first line."""
    limits.check_format(name, "NMEA", content.count(b"$"))
    epochs: list[Fields] = []
    for line, fields in _valid_sentences(content, name):
        if "clock" in fields and (not epochs or epochs[-1]["clock"] != fields["clock"]):
            epochs.append({"line": line})
        if epochs:
            epochs[-1] = fields | epochs[-1]
    fixes = [epoch for epoch in epochs if "latitude" in epoch and "void" not in epoch]
    if not fixes:
        raise InputError(
            f"{name} is an NMEA log with no fix. Log GGA or RMC sentences, under open sky."
        )
    if len(fixes) < len(epochs):
        log.info("%s: left out %s with no fix.", name, counted(len(epochs) - len(fixes), "time"))
    for fix in fixes:
        if fix.get("fix", "gps") == "gps" and "dimensions" in fix:
            fix["fix"] = fix["dimensions"]
    columns = {"time": _times(fixes, name)}
    for label in _COLUMNS:
        if any(label in fix for fix in fixes):
            columns[label] = pa.array([fix.get(label) for fix in fixes])
    lines = np.array([fix["line"] for fix in fixes])
    return new_table(name, columns, options, lines, unit="line")


def _valid_sentences(content: bytes, name: str) -> Iterator[tuple[int, Fields]]:
    """Each valid sentence's line and fields. A checksum is required if any sentence has one."""
    xor_to = np.bitwise_xor.accumulate(np.frombuffer(content, np.uint8)).tobytes()
    has_checksums = bool(re.search(rb"\$[A-Z]{5},[^$*\r\n]*\*[0-9A-Fa-f]{2}", content))
    line_end = b"\n" if b"\n" in content else b"\r"
    faults: Counter[str] = Counter()
    line, place, first_fault = 1, 0, 0
    for match in _SENTENCE.finditer(content):
        line, place = line + content.count(line_end, place, match.start()), match.start()
        labels, cells = _SENTENCES[match[2].decode()].split(), match[3].decode("latin-1").split(",")
        if match[4] and int(match[4], 16) != xor_to[place] ^ xor_to[match.end(1) - 1]:
            fault = "with a wrong checksum"
        elif len(cells) < len(labels) or (has_checksums and not match[4]):
            fault = "cut short"
        else:
            try:
                yield line, _parse_fields({k: v for k, v in zip(labels, cells, strict=False) if v})
                continue
            except (ValueError, LookupError):
                fault = "garbled"
        faults[fault] += 1
        first_fault = first_fault or line
    if faults:
        log.warning(
            "%s: left out %s, the first on line %d: %s.",
            *(name, counted(faults.total(), "sentence"), first_fault),
            ", ".join(f"{count:,} {fault}" for fault, count in faults.items()),
        )


def _parse_fields(cells: dict[str, str]) -> Fields:
    """Degrees, metres and seconds from the fields that a sentence has filled."""
    fields: Fields = {}
    if "clock" in cells:
        hour, minute, second = (float(part) for part in _split(cells["clock"], r"\d\d(?:\.\d*)?"))
        if hour > 23 or minute > 59 or second >= 61:
            raise ValueError("not a time")
        fields["clock"] = hour * 3600 + minute * 60 + second
    elif "dimensions" not in cells:  # the receiver does not know the time yet
        return fields
    no_mode = set(cells.get("modes", "")) == {"N"}
    if cells.get("status") == "V" or cells.get("quality") == "0" or no_mode:
        return fields | {"void": True}
    if "north" in cells:
        fields["latitude"] = _degrees(cells["north"], 90) * {"N": 1, "S": -1}[cells["north_sign"]]
        fields["longitude"] = _degrees(cells["east"], 180) * {"E": 1, "W": -1}[cells["east_sign"]]
    if "date" in cells:
        day, month, year = map(int, _split(cells["date"], r"\d\d"))
        fields["date"] = date(year + (2000 if year < 80 else 1900), month, day)
    elif "year" in cells:
        fields["date"] = date(*(int(cells[part]) for part in ("year", "month", "day")))
    if "quality" in cells:
        fields["fix"] = dict(enumerate(_QUALITIES)).get(int(cells["quality"]), "gps")
    if cells.get("dimensions") in ("2", "3"):
        fields["dimensions"] = f"{cells['dimensions']}d"
    if "knots" in cells:
        fields["speed"] = float(cells["knots"]) * _KNOT
    measures = ("elevation", "hdop", "satellites", "course")
    return fields | {label: float(cells[label]) for label in measures if label in cells}


def _split(text: str, last: str) -> tuple[str, ...]:
    """The three parts of hhmmss or ddmmyy."""
    if match := re.fullmatch(rf"(\d\d)(\d\d)({last})", text):
        return match.groups()
    raise ValueError("not three pairs of digits")


def _degrees(text: str, most: int) -> float:
    """Degrees from NMEA's ddmm.mmmm."""
    whole, minutes = divmod(float(text), 100)
    if not (minutes <= 60 and 0 <= whole + minutes / 60 <= most):
        raise ValueError("not degrees and minutes")
    return whole + minutes / 60


def _times(fixes: list[Fields], name: str) -> pa.Array:
    """Each fix's UTC time. One with no date takes it from the nearer dated fix before or after."""
    clocks = np.array([fix["clock"] for fix in fixes])
    dated = np.flatnonzero(["date" in fix for fix in fixes])
    if not len(dated):
        log.warning(
            f"{name} has no dates, which RMC or ZDA sentences would give. Its times are seconds "
            "from the first midnight, UTC."
        )
        return pa.array(np.unwrap(clocks, period=DAY))
    days = np.array([(fixes[row]["date"] - date(1970, 1, 1)).days for row in dated])
    after = np.searchsorted(dated, np.arange(len(fixes)))
    around = np.clip([after - 1, after], 0, len(dated) - 1)
    gaps: FloatArray = (clocks - clocks[dated[around]] + DAY / 2) % DAY - DAY / 2
    nearer = (np.abs(gaps[1]) <= np.abs(gaps[0])).astype(int), np.arange(len(fixes))
    seconds = (days * DAY + clocks[dated])[around[nearer]] + gaps[nearer]
    return pa.array(np.rint(seconds * 1e3).astype(np.int64), pa.timestamp("ms", "UTC"))
