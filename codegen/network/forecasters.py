"""Cuts a model's two forecasters down to a node's sensors and integer unit, and to blob words.

They are the regression that all sensors share (pooled), and each one's online learner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.network.integer_pooled import STATS_WORDS
from kriglet.codegen.network.reduced import reals
from kriglet.codegen.network.timebase import STEPS, Timebase
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.pooled.features import FIXED_GATES
from kriglet.trainer.network.pooled.forecaster import PooledForecaster
from kriglet.trainer.network.pooled.layout import DAILY_BINS
from kriglet.trainer.network.pooled.parameters import NEVER
from kriglet.trainer.network.pooled.replay import Neighbours


@dataclass(frozen=True, eq=False)
class ReducedPooled:
    """The pooled regression over a device's sensors; only the first `served` have neighbours."""

    forecaster: PooledForecaster
    served: int
    tracks: bool  # False if it serves only unmeasured places, and so just classifies readings

    @classmethod
    def of(
        cls,
        whole: PooledForecaster,
        columns: IntArray,
        served: int,
        tick: float = 1,
        offset: int = 0,
    ) -> Self:
        """`whole`, cut to a device's sensors and to readings given as reading / tick − offset.

        columns: each device sensor's number in `whole`, or −1 for an unmeasured place.
        """
        numbers = np.full(len(whole.params) + 1, -1)
        numbers[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
        listening = (columns >= 0) & (np.arange(len(columns)) < served)
        links = np.where(listening[:, None], numbers[whole.neighbours.sensors[columns]], -1)
        params, rules = whole.params[columns], whole.rules
        params["typical"] = params["typical"] / tick - offset
        for name in ("count_offset", "poisson_variance") if rules.proportional else ("scale",):
            params[name] /= tick
        floor, ceiling = (
            bound if abs(bound) == NEVER else float(round(bound / tick) - offset)
            for bound in (rules.floor, rules.ceiling)
        )
        rules = rules._replace(floor=floor, ceiling=ceiling)
        neighbours = Neighbours(links, whole.neighbours.weights[columns])
        reduced = replace(whole, rules=rules, params=params, neighbours=neighbours)
        return cls(reduced, served, bool(listening.any()))

    @property
    def state_words(self) -> int:  # of 64 bits: fault states, level states and daily means
        sensors = len(self.forecaster.params)
        return sensors + self.tracks * (sensors * STATS_WORDS + self.served * DAILY_BINS // 2)

    def words(self) -> list[int]:
        """Blob words: parameters, links, gates, weights, rules (docs/internals/forecasters.md)."""
        fit = self.forecaster
        links, weights = fit.neighbours
        links = links if self.tracks else links[:, :0]
        n_gates = 1 + len(fit.gates.sources) if self.tracks else FIXED_GATES
        horizons: list[int] = fit.horizons.tolist() if self.tracks else []
        words = reals(np.array(fit.params.tolist()))
        for link in np.ndindex(self.served, links.shape[1]):
            words += [int(links[link]), *reals(weights[link])]
        for source, *ramp in list(zip(*fit.gates, strict=True))[: n_gates - 1]:
            words += [source, *reals(np.array(ramp))]
        for row, steps in enumerate(horizons):
            words += [steps, *reals(fit.neighbour_decay[row])]
            words += [word for part in (*fit.main, *fit.silent) for word in reals(part[row])]
        return [*words, *reals(np.array(fit.rules)), links.shape[1], n_gates, len(horizons)]

    def to_record(self) -> Record:
        record = Record({"served": self.served, "followed": self.tracks})
        return record.nest(forecaster=self.forecaster)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        forecaster = PooledForecaster.from_record(record.part("forecaster"))
        return cls(forecaster, int(record.values["served"]), bool(record.values["followed"]))


def listened_to(whole: PooledForecaster, served: Sequence[int], most: int) -> list[int]:
    """Each served sensor's neighbours of the largest weight: with itself, `most` at most."""
    chosen = []
    for sensor in served:
        links, weights = (part[sensor] for part in whole.neighbours)
        strengths = [whole.params[name][sensor] for name in ("correlated", "leading")]
        order = np.argsort(-(weights @ strengths), kind="stable")
        chosen += [link for link in links[order].tolist() if link >= 0][: most - 1]
    return chosen


def served_learners(
    whole: Learners, columns: IntArray, tick: float = 1, offset: int = 0
) -> Learners | None:
    """The learners of some sensors, for readings given as reading / tick − offset.

    columns: each one's number in `whole`, or −1 for an unmeasured place, whose learner idles.
    """
    if (columns < 0).all():
        return None
    kept = whole.take(columns)
    kept.constants[:, at.ORIGIN] = kept.constants[:, at.ORIGIN] / tick - offset
    kept.constants[:, at.SCALE] *= tick
    in_unit = [at.READING, at.FLOOR, at.CEILING, at.RESTING]
    values = kept.states[:, in_unit]
    kept.states[:, in_unit] = np.where(
        np.abs(values) < at.NO_LIMIT, np.rint(values / tick) - offset, values
    )
    return kept


def learner_words(learners: Learners, time: Timebase) -> list[int]:
    """Blob words: constants, states, shape and their number (docs/internals/forecasters.md)."""
    shape = learners.shape
    first = min(max(shape.learns_from - time.base, 0), STEPS) if shape.rows else 0
    words = [*reals(np.hstack([learners.constants, learners.states])), *shape[2:-1], first]
    return [*words, len(words) + 1]


def pack(engine: int, words: list[int], pooled: ReducedPooled | None, learners: list[int]) -> Blob:
    """The blob: the engine's words, then any pooled ones (version 2), then learners' (3)."""
    version = 3 if learners else 2 if pooled else 1
    return Blob.pack(engine, words + (pooled.words() if pooled else []) + learners, version)
