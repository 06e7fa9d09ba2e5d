"""Find a table's columns of time, id, position and velocity, from flags or from usual names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import ROLES, columns_named, listed, quoted
from kriglet.trainer.tables.columns.positions import has_roles, position_columns

# Names in lower case without punctuation; {} is x or y. Those of NGSIM and of SUMO come first.
_TIMES = ("globaltime", "timesteptime")
_POSITIONS = ("local{}", "vehicle{}", "{}center", "center{}", "position{}", "{}pos", "global{}")
_VELOCITIES = ("v{}", "{}velocity", "velocity{}", "vel{}", "{}vel", "speed{}", "{}speed")
# SUMO's speed and angle, and a third column that shows the file to be SUMO's.
_SUMO = (("speed", "angle", "pos"), ("vehiclespeed", "vehicleangle", "vehiclex"))


@dataclass(frozen=True)
class TrackColumns:
    """position: x and y, or a longitude and a latitude if `degrees`.
    velocity: its two components; or, if `polar`, a speed and degrees clockwise from the y axis;
        or None, to take it from each track's steps.
    """

    time: str
    track: str | None
    position: tuple[str, str]
    velocity: tuple[str, str] | None
    degrees: bool = False
    polar: bool = False

    @classmethod
    def find(
        cls,
        table: Table,
        time: str | None = None,
        track: str | None = None,
        inputs: str | Sequence[str] | None = None,
        velocity: str | Sequence[str] | None = None,
        lat: str | None = None,
        lon: str | None = None,
        *,
        steps_only: bool = False,
    ) -> "TrackColumns":
        """The columns named, and for the rest those with obvious names.

        With `steps_only`, no velocity is read, the table may be one track with no id, and degrees
        come before a position on a plane.
        """
        known = _TIMES if time is None and columns_named(table.columns, _TIMES) else None
        time = table.find("time", time, candidates=known)
        position, degrees = _position(table, inputs, lat, lon, degrees_first=steps_only)
        components, polar = (None, False) if steps_only else _velocity(table, velocity)
        given, needed = track, components is None and not steps_only
        track = table.find("track", track, required=needed)
        if steps_only and track and not given and len(table.codes(track)[0]) == len(table):
            table.remark(
                f"{quoted(track)} differs in every row, so all rows are taken as one track."
            )
            track = None
        used = [time, *position, *(components or ()), *([track] if track else [])]
        if twice := [name for name in used if used.count(name) > 1]:
            raise InputError(f"{table.name}: {quoted(twice[0])} is named twice. Give it one role.")
        return cls(time, track, position, components, degrees, polar)

    def positions(self, table: Table, keep_outliers: bool) -> FloatArray:
        """(n, 2), with NaN for missing."""
        if self.degrees:
            named = all(name in table for name in self.position)
            lon, lat = self.position if named else (None, None)
            return table.positions(lat, lon, zero_is_none=not keep_outliers)[:, ::-1].copy()
        return np.column_stack([table.numbers(name) for name in self.position])

    def velocities(self, table: Table) -> FloatArray:
        """(n, 2), with NaN for missing."""
        first, second = (table.numbers(name) for name in self.velocity or ())
        if self.polar:
            first, second = first * np.sin(np.radians(second)), first * np.cos(np.radians(second))
        return np.column_stack([first, second])

    @property
    def input_names(self) -> tuple[str, str]:
        return ("longitude", "latitude") if self.degrees else self.position


def _position(
    table: Table,
    inputs: str | Sequence[str] | None,
    lat: str | None,
    lon: str | None,
    degrees_first: bool,
) -> tuple[tuple[str, str], bool]:
    """The x and y columns, and whether they are a longitude and a latitude."""
    if inputs is not None:
        if lat or lon:
            raise InputError("--inputs and --lat or --lon both name the position. Pass one.")
        pair = _named_pair(table, inputs, "--inputs X,Y")
        if any(columns_named(pair, ROLES[role]) for role in ("latitude", "longitude")):
            advice = "if these are degrees, pass --lat and --lon in place of --inputs."
            table.remark(advice, pair[0])
        return pair, False
    if not (lat or lon or (degrees_first and (table.options.crs or has_roles(table, "latitude")))):
        if found := _obvious_pair(table, "position", _POSITIONS[:2]):
            return found, False
        if has_roles(table, "x", "y"):
            return (table.find("x", flag="--inputs"), table.find("y", flag="--inputs")), False
        if found := _obvious_pair(table, "position", _POSITIONS[2:]):
            return found, False
        if not has_roles(table, "latitude", "longitude"):
            raise InputError(
                f"{table.name} has no obvious position among {listed(table.columns)}. Name it "
                "with --inputs X,Y, or with --lat and --lon."
            )
    north, east = position_columns(table, lat, lon)
    return (east, north), True


def _velocity(
    table: Table, given: str | Sequence[str] | None
) -> tuple[tuple[str, str] | None, bool]:
    """The velocity's two columns or None, and whether they are a speed and an angle."""
    if given is not None:
        return _named_pair(table, given, "--velocity VX,VY"), False
    if found := _obvious_pair(table, "velocity", _VELOCITIES):
        return found, False
    for names in _SUMO:
        speed, angle, mark = (columns_named(table.columns, [name]) for name in names)
        if speed and angle and (mark or table.origin.unit == "record"):
            table.remark(f"velocity is SUMO's {quoted(speed[0])} along {quoted(angle[0])}.")
            return (speed[0], angle[0]), True
    table.remark("velocities come from each track's steps. To use columns, pass --velocity.")
    return None, False


def _named_pair(table: Table, given: str | Sequence[str], usage: str) -> tuple[str, str]:
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)
    if len(names) != 2:
        raise InputError(
            f"movement lies in a plane, so name two columns, not {len(names)}: {usage}."
        )
    return table.resolve(names[0]), table.resolve(names[1])


def _obvious_pair(table: Table, role: str, forms: Sequence[str]) -> tuple[str, str] | None:
    for form in forms:
        first, second = (columns_named(table.columns, [form.format(axis)]) for axis in "xy")
        if len(first) == len(second) == 1:
            table.remark(f"{role} is columns {listed(first + second)}.")
            return first[0], second[0]
    return None
