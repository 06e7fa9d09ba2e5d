"""Cuts a sensor network down to weekly tables, and a small Kalman filter for each served sensor.

A filter's state is a few independent factors. Its "links" are the sensors that load on those:

    residual = Σ loading[link, f] · part[time of day, p] · state[f, p] + unexplained noise
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.codegen.filter.real import to_word
from kriglet.codegen.integers import halves
from kriglet.codegen.network.timebase import STEPS, Timebase
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.stats.ridge import forward_selection

MAX_SERVED, MAX_HOLIDAYS, MAX_PERIOD = 16, 4096, 86_400  # as kg_network.c checks them
MAX_LINKS = 32  # where the search for the most that fit begins
_ARRAYS = ("links", "unexplained", "loadings", "parts", "constants", "tables")


class Links(NamedTuple):
    """One filter's sensors (m,), served one first; their loadings (m, f); variance left (m,)."""

    sensors: IntArray
    loadings: FloatArray
    unexplained: FloatArray


@dataclass(frozen=True, eq=False)
class ReducedNetwork:
    """Sensors have the device's numbers, the served ones first.

    links: (served, L) each filter's sensors, padded with −1.
    loadings: (served, L, factors). unexplained: (served, L).
    parts: (period, parts), of which part 0 decays at the rate `decay` a step.
    constants: (n,), and tables: (k, week, period, n). Their meaning is the engine's.
    """

    links: IntArray
    unexplained: FloatArray
    loadings: FloatArray
    parts: FloatArray
    constants: FloatArray
    tables: FloatArray
    decay: float

    @classmethod
    def joining(
        cls,
        filters: Sequence[Links],
        parts: FloatArray,
        decay: float,
        constants: FloatArray,
        tables: FloatArray,
        others: Sequence[int] = (),
    ) -> tuple[Self, IntArray]:
        """The network of these filters, and each device sensor's number in the arguments.

        others: further sensors to know, which are in no filter.
        """
        order = [*(int(one.sensors[0]) for one in filters), *others]
        order = list(dict.fromkeys(order + [int(s) for one in filters for s in one.sensors]))
        shape = len(filters), max(len(one.sensors) for one in filters)
        links, unexplained = np.full(shape, -1), np.zeros(shape)
        loadings = np.zeros((*shape, max(one.loadings.shape[1] for one in filters)))
        for served, one in enumerate(filters):
            count, factors = one.loadings.shape
            links[served, :count] = [order.index(sensor) for sensor in one.sensors]
            loadings[served, :count, :factors], unexplained[served, :count] = one[1:]
        kept = constants[order], tables[..., order]
        return cls(links, unexplained, loadings, parts, *kept, decay), np.array(order)

    @property
    def filters(self) -> list[Links]:
        rows = zip(self.links, self.loadings, self.unexplained, strict=True)
        return [Links(*(part[row[0] >= 0] for part in row)) for row in rows]

    @property
    def state_words(self) -> int:  # of 64 bits: checksum, step, and each filter's mean and U D U'
        size = self.loadings.shape[2] * self.parts.shape[1]
        return 2 + len(self.links) * size * (size + 3) // 2

    def words(self, clock: Clock, time: Timebase, decimals: int, own: Sequence[int]) -> list[int]:
        """The blob's words (docs/internals/forecasters.md). `own` is the engine's four."""
        days = [day - time.base // clock.period for day in clock.holidays]
        days = [day for day in days if 0 <= day < STEPS]
        if len(days) > MAX_HOLIDAYS or clock.period > MAX_PERIOD:
            raise InputError(
                f"a device holds {MAX_HOLIDAYS:,} holidays and {MAX_PERIOD:,} steps a day at most. "
                "Train with fewer."
            )
        shape = (len(self.constants), *self.loadings.shape, self.parts.shape[1], len(days))
        words = [*halves(time.origin), time.step, clock.period, clock.week, *shape, clock.rest_day]
        words += [to_word(self.decay), time.decimals, decimals, *own, *days, *reals(self.parts)]
        for at in np.ndindex(self.links.shape):
            words += [self.links[at], *reals(self.unexplained[at]), *reals(self.loadings[at])]
        for sensor, constant in enumerate(self.constants):
            words += [to_word(constant), *reals(self.tables[..., sensor])]
        return words

    def to_record(self) -> Record:
        return Record({"decay": self.decay}, {name: getattr(self, name) for name in _ARRAYS})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(**{name: record.arrays[name] for name in _ARRAYS}, decay=record.values["decay"])


def reals(values: FloatArray) -> list[int]:
    """Each value as a blob's 32-bit software float."""
    return list(map(to_word, np.ravel(values).tolist()))


def informative(covariance: FloatArray, noise: FloatArray) -> list[int]:
    """Sensor 0, and then the others that tell the most about it, while they tell anything."""
    return forward_selection(covariance, noise, 0, MAX_LINKS, 1e-6 * covariance[0, 0])


def factorise(sensors: IntArray, covariance: FloatArray, noise: FloatArray, most: int) -> Links:
    """At most `most` independent factors for these sensors. With no more sensors, it is exact.

    The first factor is sensor 0 itself. The rest are the principal axes of what it leaves in the
    others, each weighted by how much its reading counts toward sensor 0.
    """
    first = covariance[0] / np.sqrt(covariance[0, 0])
    rest = (covariance - np.outer(first, first))[1:, 1:]
    weights = np.abs(np.linalg.solve((covariance + np.diag(noise))[1:, 1:], covariance[1:, 0]))
    weights = weights + 0.1 * weights.max(initial=0) + 1e-30
    sizes, axes = np.linalg.eigh(rest * np.outer(weights, weights))
    shared = (axes * np.sqrt(np.maximum(sizes, 0)) / weights[:, None])[:, ::-1][:, : most - 1]
    loadings = np.column_stack([first, np.pad(shared, ((1, 0), (0, 0)))])
    unexplained = np.diag(covariance) - np.sum(loadings**2, axis=1)
    unexplained = np.where(unexplained > 1e-9 * np.diag(covariance), unexplained, 0)
    return Links(sensors, loadings, unexplained)
