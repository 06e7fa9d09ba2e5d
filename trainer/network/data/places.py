"""Where the sensors are: on the map, and in the space in which a kernel measures distance."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.distances import embed, link_distances, table_distances
from kriglet.trainer.network.data.ids import ROUTE, match_sensors, unknown_sensor
from kriglet.trainer.tables import ReadOptions, Source, read_sensors, read_table
from kriglet.trainer.tables.cells.names import counted, listed
from kriglet.trainer.units.geo import Projection

log = logging.getLogger(__name__)

MAX_SENSORS = 5000  # A matrix with an entry for each pair then takes 200 MB.


@dataclass(frozen=True)
class Geography:
    """The tables that the flags --sensors, --links and --distances name, and their columns."""

    sensors: "Source | None" = None
    links: "Source | None" = None
    distances: "Source | None" = None
    lat: str | None = None
    lon: str | None = None

    @property
    def given(self) -> bool:
        return any(table is not None for table in (self.sensors, self.links, self.distances))

    def read_sensors(self, options: ReadOptions | None, column: str | None) -> Any:
        """The table of positions, or None."""
        if self.sensors is None:
            return None
        return read_sensors(self.sensors, options, column, self.lat, self.lon)


@dataclass(frozen=True, eq=False)
class Places:
    """points: (n, d) where the kernel sees each sensor; NaN for one with no position.

    metres: (n, 2) east and north on the map, or x and y as given; NaN if unknown.
    projection: from degrees to `metres`, if positions were degrees.
    distortion: the relative error of embedded road distances; None if there are none.
    """

    ids: list[str]
    points: FloatArray
    metres: FloatArray
    projection: Projection | None = None
    distortion: float | None = None

    @property
    def placed(self) -> BoolArray:
        return ~np.isnan(self.points[:, 0])

    @property
    def in_degrees(self) -> bool | None:
        """Whether a position is a latitude and a longitude, or x and y; None if there is no map."""
        return None if np.isnan(self.metres).all() else self.projection is not None

    def find(self, where: str | Sequence[float]) -> tuple[int, FloatArray]:
        """A sensor's number and point; or −1 and the point of a position, as numbers or "a,b"."""
        if (sensor := int(match_sensors([str(where)], self.ids)[0])) >= 0:
            return sensor, self.points[sensor]
        try:
            position = np.array(where.split(",") if isinstance(where, str) else where, float)
        except ValueError:
            position = np.empty(0)
        if position.shape != (2,) or not np.isfinite(position).all():
            raise unknown_sensor("", str(where), self.ids)
        return -1, self.locate(position[None])[0]

    def grid(self, size: int) -> FloatArray:
        """Positions (m, 2) over the sensors, `size` along the longer side. East varies fastest."""
        if self.in_degrees is None:
            raise InputError("this model has no map positions. Train it with --sensors.")
        low, high = np.nanmin(self.metres, axis=0), np.nanmax(self.metres, axis=0)
        longer = (high - low).max() or 1.0
        low, high = low - longer / 20, high + longer / 20
        counts = np.maximum(np.rint(size * (high - low) / (high - low).max()), 2).astype(int)
        metres = np.stack(np.meshgrid(*map(np.linspace, low, high, counts)), axis=-1).reshape(-1, 2)
        return np.column_stack(self.projection.to_degrees(metres)) if self.projection else metres

    def take(self, chosen: BoolArray) -> Self:
        ids = [name for name, yes in zip(self.ids, chosen, strict=True) if yes]
        return replace(self, ids=ids, points=self.points[chosen], metres=self.metres[chosen])

    def locate(self, positions: FloatArray) -> FloatArray:
        """The kernel's points (m, d) for positions (m, 2), written as the sensors' were.

        If road distances are embedded, a place is the inverse-square-distance mean of its three
        nearest sensors. The last axis, where every sensor is at 0, holds its distance from that.
        """
        mapped = ~np.isnan(self.metres[:, 0]) & self.placed
        if not mapped.any():
            raise InputError(
                "this model has no map positions, so a query must name a sensor. To ask about "
                "other places, train with --sensors."
            )
        metres = self.projection.to_metres(*positions.T) if self.projection else positions
        if self.distortion is None:
            return metres
        ranks = list(range(1, min(3, int(mapped.sum())) + 1))
        distances, nearest = scipy.spatial.KDTree(self.metres[mapped]).query(metres, ranks)
        weights = (distances + 1e-9) ** -2
        weights = (weights / weights.sum(axis=1, keepdims=True))[..., None]
        points = (weights * self.points[mapped][nearest]).sum(axis=1)
        blend = (weights * self.metres[mapped][nearest]).sum(axis=1)
        points[:, -1] = np.linalg.norm(metres - blend, axis=1)
        return points

    def summary(self) -> dict[str, Any]:
        embedded = {"axes": self.points.shape[1] - 1, "distortion": self.distortion}
        return {
            "sensors": len(self.ids),
            "without_position": int((~self.placed).sum()),
            "embedding": None if self.distortion is None else embedded,
        }

    def to_record(self) -> Record:
        values = {"ids": self.ids, "distortion": self.distortion, "projection": None}
        record = Record(values, {"points": self.points, "metres": self.metres})
        return record.nest(projection=self.projection)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        ids = [str(name) for name in record.values["ids"]]
        points, metres = record.arrays["points"], record.arrays["metres"]
        require(points.ndim == 2, len(points) == len(ids), metres.shape == (len(ids), 2))
        degrees = record.values["projection"] and Projection.from_record(record.part("projection"))
        return cls(ids, points, metres, degrees, record.values["distortion"])


def read_places(
    ids: Sequence[str], geography: Geography, options: ReadOptions | None, sensor: str | None
) -> Places:
    """The places of these sensors. A route "A>B" lies at A's point joined to B's."""
    if len(ids) > MAX_SENSORS:
        raise InputError(
            f"there are {len(ids):,} sensors, and the limit is {MAX_SENSORS:,}. "
            "Train each district apart."
        )
    if geography.links is not None and geography.distances is not None:
        raise InputError("--links and --distances both give the distances. Pass one of them.")
    places = None
    if all(name.count(ROUTE) == 1 for name in ids):
        ends = [[end.strip(" -") for end in name.split(ROUTE)] for name in ids]
        stops = list(dict.fromkeys(end for pair in ends for end in pair))
        table = geography.read_sensors(options, sensor)
        if table is None or (match_sensors(stops, table.ids) >= 0).any():  # not a list of routes
            of_stops = _read_places(stops, geography, options, sensor)
            a, b = (match_sensors(side, stops) for side in zip(*ends, strict=True))
            points = np.hstack([of_stops.points[a], of_stops.points[b]])
            points[np.isnan(points).any(axis=1)] = np.nan
            places = Places(list(ids), points, np.full((len(ids), 2), np.nan))
    places = places or _read_places(list(ids), geography, options, sensor)
    if geography.given and (lost := places.take(~places.placed).ids):
        log.warning(
            "no position for %s: %s. Each is modelled from its own readings alone; to let "
            "neighbours inform it, give it a position or a link.",
            *(counted(len(lost), "sensor"), listed(lost, 5)),
        )
    return places


def _read_places(
    ids: list[str], geography: Geography, options: ReadOptions | None, sensor: str | None
) -> Places:
    """Map positions in metres; and as points those, or else road distances embedded by MDS."""
    metres, projection = np.full((len(ids), 2), np.nan), None
    if (table := geography.read_sensors(options, sensor)) is not None:
        metres = table.locate(ids)
        known = ~np.isnan(metres[:, 0])
        if not known.any():
            raise InputError(
                f"the sensors table has a position for none of {listed(ids, 3)}: it lists "
                f"{listed(table.ids, 3)}. Use the same ids in both, or name them with --sensor."
            )
        if table.geographic:
            projection = Projection.around(*metres[known].T)
            metres[known] = projection.to_metres(*metres[known].T)
    side = options and options.for_side_table()
    if geography.links is not None:
        distances = link_distances(read_table(geography.links, side), ids, metres)
    elif geography.distances is not None:
        square = read_table(geography.distances, side)
        if (match_sensors(ids, square.columns) < 0).all():  # A header of numbers looks like data.
            square = read_table(geography.distances, replace(square.options, header_row=1))
        distances = table_distances(square, ids, metres)
    else:
        return Places(ids, metres, metres, projection)
    linked = ~np.isnan(np.diag(distances))
    embedded, distortion = embed(distances[np.ix_(linked, linked)])
    points = np.full((len(ids), embedded.shape[1] + 1), np.nan)
    points[linked] = np.pad(embedded, ((0, 0), (0, 1)))
    return Places(ids, points, metres, projection, distortion)
