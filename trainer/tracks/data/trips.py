"""Read a table of GPS fixes as trips: one for each animal, with its dead-reckoned path if any."""

import logging
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted, listed, quoted
from kriglet.trainer.tracks.base.fix_errors import find_sources
from kriglet.trainer.tracks.data.reading import Fixes, TimeKind, TooFewFixes, read_trip
from kriglet.trainer.tracks.data.rows import id_column, rows_by_id
from kriglet.trainer.trajectories.points import flagged_rows

log = logging.getLogger(__name__)

MOST_TRACKS = 500  # Each stores up to 17 arrays, and a model file holds 10,000.
Result = TypeVar("Result")


class FixColumns(NamedTuple):
    """The columns that the user named. The rest are found by their usual names."""

    time: str | None = None
    lat: str | None = None
    lon: str | None = None
    id: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class Trips:
    """A named table's trips, by id. With no `id_column` there is one, whose id is empty."""

    name: str
    by_id: dict[str, Fixes]
    clock: TimeKind
    id_column: str | None

    @classmethod
    def read(
        cls,
        gps: Table,
        reckoning: Table | None,
        columns: FixColumns,
        max_speed: float | None,
        keep_outliers: bool,
    ) -> Self:
        if (flagged := flagged_rows(gps, keep_outliers)).any():
            gps = gps.take(~flagged)
        if sources := find_sources(gps, columns.error):
            named = listed([name for source in sources for name in source.columns])
            gps.remark(f"the fixes' errors come from {named} (--error).")
        column = id_column(gps, columns.id)
        groups = _by_id(gps, reckoning, column) if column else {"": (slice(None), reckoning)}
        degrees = gps.positions(columns.lat, columns.lon, zero_is_none=not keep_outliers)
        read: dict[str, tuple[Fixes, TimeKind] | TooFewFixes] = {}
        for name, (rows, path) in groups.items():
            try:
                data = gps.take(rows), degrees[rows], path
                read[name] = read_trip(*data, columns.time, sources, max_speed, keep_outliers)
            except TooFewFixes as error:
                read[name] = error
        kept = without_short(read)
        trips = {name: trip for name, (trip, _) in kept.items()}
        return cls(gps.name, trips, next(iter(kept.values()))[1], column)


def without_short(outcomes: dict[str, Result | TooFewFixes]) -> dict[str, Result]:
    """Drop the tracks with too few fixes, with a warning; raise if that leaves none."""
    kept = {name: each for name, each in outcomes.items() if not isinstance(each, TooFewFixes)}
    short = {name: each for name, each in outcomes.items() if isinstance(each, TooFewFixes)}
    if not kept:
        raise next(iter(short.values()))
    if short:
        log.warning("left out %s, with too few usable fixes.", listed(list(short)))
    return kept


def _by_id(
    gps: Table, reckoning: Table | None, column: str
) -> dict[str, tuple[IntArray | slice, Table | None]]:
    """Each id's rows of the fixes, and its part of the path."""
    groups = rows_by_id(gps, column)
    holds = f"{gps.name} holds {counted(len(groups), 'track')} in column {quoted(column)}"
    advice = f"as in --where {quoted(f'{column}={next(iter(groups))}')}"
    if len(groups) > MOST_TRACKS:
        raise InputError(f"{holds}, past the limit of {MOST_TRACKS}. Choose some, {advice}.")
    gps.remark(f"{counted(len(groups), 'track')}, by column {quoted(column)} (--id).")
    if nameless := len(gps) - sum(map(len, groups.values())):
        gps.remark(f"left out {counted(nameless, 'row')} with no {quoted(column)}.")
    if reckoning is None:
        return {name: (rows, None) for name, rows in groups.items()}
    paths = rows_by_id(reckoning, column) if column in reckoning else {}
    if lacking := [name for name in groups if name not in paths]:
        raise InputError(
            f"{holds}, and {reckoning.name} has no rows for {listed(lacking, 4)} in such a column. "
            f"Add them, or choose one track, {advice}."
        )
    return {name: (rows, reckoning.take(paths[name])) for name, rows in groups.items()}
