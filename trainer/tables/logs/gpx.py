"""Read GPX 1.0 and 1.1 as a row for each point, and write a table's positions as GPX 1.1."""

import logging
from collections.abc import Iterator

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import ROLES, columns_named, counted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import Columns, new_table
from kriglet.trainer.tables.sources.markup import Attributes, CutOffError, Records, local_name, walk
from kriglet.trainer.tables.sources.unpacking import choose_part

log = logging.getLogger(__name__)

_POINTS = {"trkpt": "tracks", "rtept": "routes", "wpt": "waypoints"}
_RENAMED = {"ele": "elevation", "sat": "satellites"}
_FIRST = ("time", "latitude", "longitude", "elevation", "track", "segment")
_LABELS = ("time", "track", "segment", "name", "fix")  # text, even if they look like numbers
_BATCH_ROWS = 50_000  # written at a time, which bounds memory
_NEXT_TRACK = "</trkseg></trk>\n<trk><trkseg>\n"
_HEAD = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n'
    b'<gpx version="1.1" creator="kriglet" xmlns="http://www.topografix.com/GPX/1/1">\n'
    b"<trk><trkseg>\n"
)


class _PointCollector:
    """Gathers each point's values, those in its extensions too, as the elements go by."""

    def __init__(self, name: str) -> None:
        self.by_kind = {kind: Records(name) for kind in _POINTS.values()}
        self.without_fix = 0
        self._parents: list[str] = []
        self._point: Attributes | None = None
        self._title, self._tracks, self._segment = "", 0, 0
        self._titles: dict[str, int] = {}  # the track that first had each name

    def enter(self, tag: str, attributes: Attributes) -> None:
        self._parents.append(tag := local_name(tag))
        if tag in _POINTS:
            self._point = {"latitude": attributes["lat"], "longitude": attributes["lon"]}
        elif tag in ("trk", "rte"):
            self._tracks += 1
            self._title, self._segment = str(self._tracks), 0
        elif tag == "trkseg":
            self._segment += 1

    def leave(self, _: str, text: str) -> None:
        tag, point = self._parents.pop(), self._point
        if point is None:
            if tag == "name" and text and self._parents[-1] in ("trk", "rte"):
                self._title = text
        elif tag in _POINTS:
            self._add(tag, point)
            self._point = None
        elif text and self._parents[-1] != "link":
            point.setdefault(_RENAMED.get(tag, tag), text)

    def _add(self, tag: str, point: Attributes) -> None:
        if tag != "wpt":
            is_first = self._titles.setdefault(self._title, self._tracks) == self._tracks
            point["track"] = self._title if is_first else f"{self._title} ({self._tracks})"
        if tag == "trkpt":
            point["segment"] = str(self._segment)
        if point.get("fix") == "none":
            self.without_fix += 1
        else:
            self.by_kind[_POINTS[tag]].add(point)


def read_gpx(content: bytes, name: str, part: str | int | None, options: ReadOptions) -> Table:
    """A row for each point of the tracks; failing those, of the routes, or for each waypoint."""
    limits.check_format(name, "GPX", content.count(b"lat="))
    points = _PointCollector(name)
    try:
        walk(content, name, points.enter, points.leave, writer="a GPS logger")
    except CutOffError:
        if not any(points.by_kind.values()):
            raise
        log.warning("%s is cut off. The points before the cut are read.", name)
    if points.without_fix:
        log.info("%s: left out %s with no fix.", name, counted(points.without_fix, "point"))
    kinds = [kind for kind, records in points.by_kind.items() if records]
    if not kinds:
        raise InputError(f"{name} is GPX, but has no points. Check how it was made.")
    kind = kinds[0] if part is None else choose_part(kinds, part, name, "part")
    if part is None and len(kinds) > 1:
        log.info("%s: reading its %s, not its %s (--sheet).", name, kind, " or ".join(kinds[1:]))
    found = points.by_kind[kind].columns(numeric=lambda label: label not in _LABELS)
    columns = {label: found[label] for label in _FIRST if label in found} | found
    return new_table(name, columns, options, unit="point")


def write_gpx(positions: FloatArray, new: Columns, beside: Table | None) -> Iterator[bytes]:
    """The rows that have a position, in order of time if they have dates. Each id has a track of
    its own. GPX has no place for other columns, so no text of the user's goes in."""
    rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    table = beside or new_table("the result", new, ReadOptions())
    seconds, tracks = _dates(table), _tracks(table)
    rows = rows[np.lexsort((seconds[rows], tracks[rows]))]
    breaks = np.where(np.diff(tracks[rows], prepend=tracks[rows[:1]]), _NEXT_TRACK, "")
    yield _HEAD
    for start in range(0, len(rows), _BATCH_ROWS):
        batch = rows[start : start + _BATCH_ROWS]
        latitude, longitude = positions[batch].round(7).T
        stamps = np.datetime_as_string(np.rint(seconds[batch] * 1e3).astype("M8[ms]"))
        times = ("" if stamp == "NaT" else f"<time>{stamp}Z</time>" for stamp in stamps)
        longitude, starts = (longitude + 180) % 360 - 180, breaks[start : start + _BATCH_ROWS]
        yield "".join(
            f'{before}<trkpt lat="{north:.7f}" lon="{east:.7f}">{time}</trkpt>\n'
            for north, east, time, before in zip(latitude, longitude, times, starts, strict=True)
        ).encode()
    yield b"</trkseg></trk>\n</gpx>\n"


def _tracks(table: Table) -> IntArray:
    """A number for each row's animal or vehicle; 0 unless an id has two rows on average."""
    for column in columns_named(table.columns, ROLES["track"]):
        names, codes = table.codes(column)
        if len(names) <= len(table) / 2:
            return codes
    return np.zeros(len(table), np.int64)


def _dates(table: Table) -> FloatArray:
    """Seconds in UTC, or NaN if the table has no dates."""
    column = table.find("time", required=False)
    times = table.times(column) if column else None
    if times is None or not times.is_date:
        return np.full(len(table), np.nan)
    if not times.has_offsets:
        log.info("%s: its times have no zone, and go into the GPX file as UTC.", table.name)
    return times.seconds
