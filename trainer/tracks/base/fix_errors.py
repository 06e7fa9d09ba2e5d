"""Read each GPS or Argos fix's error as the logger states it, and turn it into variances.

A logger gives an ellipse, metres, an Argos class, a dilution of precision (DOP), or a number of
satellites. All become ellipses. Fixes of one kind or class are a group, whose scale is fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import columns_named, listed, quoted

# Metres along each axis, as a first guess: each class's own size is fitted. G is a GPS fix.
_CLASSES = {"G": 30, "3": 250, "2": 500, "1": 1000, "0": 3000, "A": 3000, "B": 6000, "Z": 20_000}
GROUPS = ("ellipse", "metres", "hdop", "satellites", "unstated", *_CLASSES)
_METRES_PER_DOP = 3.0  # likewise, for a dilution of precision of 1
_LARGEST = 1e7  # metres, from a pole to the equator; a larger error counts as unstated

# The names of each kind of column, the best kind first.
_ELLIPSE = (
    "smaj semimajor semimajoraxis argossemimajor errorsemimajoraxis",
    "smin semiminor semiminoraxis argossemiminor errorsemiminoraxis",
    "eor argosorientation errorellipseorientation ellipseorientation orientation",
)
_NAMES = {
    "metres": "errorradius argoserrorradius locationerrornumerical horizontalaccuracy "
    "eobshorizontalaccuracyestimate gpsaccuracy accuracy accuracym hacc eph ehpe epe errorm",
    "class": "lc argoslc locationclass locclass locquality locationquality argosclass quality",
    "hdop": "hdop gpshdop horizontaldilution dop gpsdop pdop",
    "satellites": "satellites satellitesused gpssatellitecount sats nsats numsats",
}


class ErrorColumns(NamedTuple):
    """A kind of statement about errors, and the columns that hold it."""

    kind: str
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FixErrors:
    """The stated errors of k fixes, of which the fit trusts the proportions more than the size.

    ellipses: (k, 3) the deviations in metres along two axes, and the first axis's bearing in
        radians. groups: (k,) indices in `GROUPS`.
    usual: the deviation of the median fix in the whole trip.
    """

    ellipses: FloatArray
    groups: IntArray
    usual: float

    @classmethod
    def read(cls, table: Table, sources: Sequence[ErrorColumns]) -> Self | None:
        """Each row's error from the first source that has one, or else the 90th percentile."""
        ellipses, groups = np.full((len(table), 3), np.nan), np.zeros(len(table), np.int64)
        for source in reversed(sources):
            new, group = _stated(table, source)
            known = ((new[:, :2] > 0) & (new[:, :2] < _LARGEST)).all(axis=1) & ~np.isnan(new[:, 2])
            ellipses[known], groups = new[known], np.where(known, group, groups)
        if (unstated := np.isnan(ellipses[:, 0])).all():
            return None
        poor = np.quantile(ellipses[~unstated, 0], 0.9)
        ellipses[unstated], groups[unstated] = (poor, poor, np.pi / 2), GROUPS.index("unstated")
        return cls(ellipses, groups, 1.0).rescaled()

    @property
    def sizes(self) -> FloatArray:
        """(k,) root mean square deviations."""
        return np.asarray(np.sqrt((self.ellipses[:, :2] ** 2).mean(axis=1)))

    @property
    def axes(self) -> FloatArray:
        """(k, 2, 2) each ellipse's two axes, as rows of east and north."""
        east, north = np.sin(self.ellipses[:, 2]), np.cos(self.ellipses[:, 2])
        return np.moveaxis(np.array([[east, north], [-north, east]]), 2, 0)

    @property
    def is_argos(self) -> bool:
        """Whether any fix is from Argos, whose errors need not be round."""
        return bool(((self.groups == 0) | (self.groups > GROUPS.index("G"))).any())

    def rescaled(self) -> Self:
        """A copy whose `usual` deviation is the median of these fixes'."""
        return replace(self, usual=float(np.median(self.sizes)))

    def like(self, table: Table, given: str | None) -> Self | None:
        """Another table's errors on the scale of these, if it has the columns of `--error`."""
        names = [] if given is None else [given] if given in table else given.split(",")
        if not all(name.strip() in table for name in names):
            return None
        errors = self.read(table, find_sources(table, given))
        return errors and replace(errors, usual=self.usual)

    def take(self, rows: IntArray | BoolArray) -> Self:
        return replace(self, ellipses=self.ellipses[rows], groups=self.groups[rows])


class FixNoise(NamedTuple):
    """The fitted scatter of a fix. std: the median fix's, in metres.

    factors: multiply each group's stated deviations. roundness: multiplies each second axis.
    """

    std: float
    factors: tuple[float, ...] = (1.0,) * len(GROUPS)
    roundness: float = 1.0

    def along_axes(self, errors: FixErrors) -> FloatArray:
        """(k, 2) the variances along each ellipse's own axes."""
        sizes = self.std / errors.usual * np.array(self.factors)[errors.groups, None]
        return np.asarray((sizes * errors.ellipses[:, :2] * (1, self.roundness)) ** 2)

    def variances(self, errors: FixErrors | None) -> FloatArray:
        """(k, 2) east and north, or (2,) for the usual fix."""
        if errors is None:
            return np.full(2, self.std**2)
        return np.asarray((self.along_axes(errors)[..., None] * errors.axes**2).sum(axis=1))


def find_sources(table: Table, given: str | None) -> list[ErrorColumns]:
    """The columns of `--error`, or else those with known names. "none" asks for none."""
    if given is not None:
        return [] if given == "none" and given not in table else [_named(table, given)]
    ellipse = [c for names in _ELLIPSE for c in columns_named(table.columns, names.split())[:1]]
    sources = [ErrorColumns("ellipse", tuple(ellipse))] if len(ellipse) == 3 else []
    for kind, names in _NAMES.items():
        for column in columns_named(table.columns, names.split())[:1]:
            # A receiver's "quality" is a digit too, and an "accuracy" may be a word.
            if kind != "class":
                is_usable = _holds_numbers(table, column)
            else:
                needs_letters = bool(columns_named([column], ["quality"]))
                is_usable = _holds_classes(table, column, needs_letters)
            if is_usable:
                sources.append(ErrorColumns(kind, (column,)))
    return sources


def _named(table: Table, given: str) -> ErrorColumns:  # `--error`'s columns, and their kind
    parts = [given] if given in table else given.split(",")
    columns = tuple(table.resolve(part.strip()) for part in parts)
    if len(columns) == 3:
        return ErrorColumns("ellipse", columns)
    if len(columns) != 1:
        raise InputError("--error takes one column, or an ellipse's three: MAJOR,MINOR,BEARING.")
    kinds = (kind for kind, names in _NAMES.items() if columns_named(columns, names.split()))
    kind = "class" if _holds_classes(table, columns[0], True) else next(kinds, "metres")
    source = ErrorColumns(kind, columns)
    if FixErrors.read(table, [source]) is None:
        raise InputError(
            f"{table.name}: column {quoted(columns[0])} holds no error above 0, nor any of the "
            f"classes {listed(list(_CLASSES))}. Name another with --error."
        )
    return source


def _holds_classes(table: Table, column: str, needs_letters: bool) -> bool:
    classes = {_class_of(label) for label in table.codes(column)[0]} & set(_CLASSES)
    return bool(classes & {"A", "B"} if needs_letters else classes)


def _class_of(label: str) -> str:
    """Some exports write A, B and Z as −1, −2 and −9."""
    label = label.upper().removesuffix(".0")
    return {"-1": "A", "-2": "B", "-9": "Z", "GPS": "G"}.get(label, label)


def _holds_numbers(table: Table, column: str) -> bool:
    try:
        table.written_numbers(column)
    except InputError as error:
        table.remark(f"it is not used for the fixes' errors: {error}", column)
        return False
    return True


def _stated(table: Table, source: ErrorColumns) -> tuple[FloatArray, IntArray | int]:
    """(n, 3) ellipses, with NaN where a row says nothing; and the rows' groups."""
    if source.kind == "class":
        labels, codes = table.codes(source.columns[0])
        classes = [*map(_class_of, labels), ""]
        sizes = np.array([_CLASSES.get(name, np.nan) for name in classes])[codes]
        groups = np.array([GROUPS.index(name) if name in _CLASSES else 0 for name in classes])
        return _circles(sizes), groups[codes]
    first, *others = (table.written_numbers(column)[0] for column in source.columns)
    if source.kind == "ellipse":  # Argos draws it at √2 deviations.
        return np.column_stack([first / 2**0.5, others[0] / 2**0.5, np.radians(others[1])]), 0
    if source.kind == "satellites":
        first = np.where(first > 2, 10 / np.maximum(first - 2, 1), np.nan)  # a usual HDOP
    factor = 1 if source.kind == "metres" else _METRES_PER_DOP
    return _circles(factor * first), GROUPS.index(source.kind)


def _circles(sizes: FloatArray) -> FloatArray:
    return np.column_stack([sizes, sizes, np.full(len(sizes), np.pi / 2)])
