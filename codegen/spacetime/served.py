"""Gather a space-time GP's numbers for the sensors and places that one device answers for.

From the names given to --serve, `Served.of` finds each one's profile (its mean and scale by time of
day), noise and past estimates, scaled to the device's integer unit, the tick.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.codegen.network.budget import check_served
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.ids import match_sensors, split_sensors
from kriglet.trainer.spacetime.fitted import SpaceTimeNetwork
from kriglet.trainer.spacetime.recording import QueryPoints
from kriglet.trainer.tables.cells.names import quoted

log = logging.getLogger(__name__)

_DIGITS = 5  # The served readings' deviation has this many, in ticks.
_UNTRAINED_DECIMALS = 6  # for readings of any size from thousandths to 1e12
_MAX_MARGIN = 100  # stored steps to each side of the record, while its readings still matter


@dataclass(frozen=True, eq=False)
class Served:
    """Each unmeasured place is a further sensor, after the model's own, that never reports.

    labels, sensors: (s,) the served ones. positions: (s, 2) as in a query; NaN for a sensor.
    points: (n, d), noise: (n,), tables: (2, week, period, n) of all sensors.
    extra_variance: (week, period, s) the variance of the noise and of a place's profile.
    series: (s, steps, 2) means and deviations, up to step `end`.
    std: of the served readings. Other values are in ticks of 10^−decimals, means from `offset`.
    """

    labels: list[str]
    sensors: IntArray
    positions: FloatArray
    points: FloatArray
    noise: FloatArray
    tables: FloatArray
    extra_variance: FloatArray
    series: FloatArray
    end: int
    std: float
    decimals: int
    offset: int

    @classmethod
    def of(cls, network: SpaceTimeNetwork, names: Sequence[str], budget: int) -> Self:
        """For these sensors or "a,b" positions, with no more of the past than `budget` bytes."""
        separable, count = network.separable, len(network.sensors)
        names = names or ([_central(network)] if network.is_trained else network.sensors)
        labels, known, own_points = _find(network, names)
        new, kernel = known < 0, separable.kernel  # new: which are unmeasured places
        sensors = np.where(new, count + np.cumsum(new) - 1, known)
        positions = np.full((len(labels), 2), np.nan)
        tables = np.array(separable.profile)
        profile_variance = np.zeros((*tables.shape[1:3], len(labels)))
        if new.any():
            positions[new] = [labels[at].split(",") for at in np.flatnonzero(new)]
            profile, profile_variance[..., new] = separable.profile_at(own_points[new])
            tables = np.concatenate([tables, profile], axis=3)

        std = float(np.sqrt(np.mean(network.stds[... if new.any() else known] ** 2)))
        level = tables[0][..., sensors].mean()
        decimals = _DIGITS - 1 - math.floor(math.log10(max(std, 1e-8 * abs(level), 1e-24)))
        decimals = decimals if network.is_trained else _UNTRAINED_DECIMALS
        tick = 10.0**-decimals
        proportional = network.pooled and network.pooled.rules.proportional
        offset = 0 if proportional else round(level / tick)
        tables /= tick
        tables[0] -= offset

        margin = min(math.ceil(8 / kernel.decay), _MAX_MARGIN)  # to a correlation of exp(−8)
        end = network.last + margin + 1
        steps = np.arange(max(network.first - margin, end - budget // 8 - 1), end)
        steps = steps if network.is_trained else steps[-1:]
        places = np.repeat(known, len(steps)), np.repeat(own_points, len(steps), axis=0)
        sites = QueryPoints(np.tile(steps.astype(float), len(new)), *places)
        series = np.column_stack(network.estimate(sites))
        return cls(
            labels=labels,
            sensors=sensors,
            positions=positions,
            points=np.vstack([network.places.points, own_points[new]]),
            noise=np.r_[np.full(count, kernel.noise), np.zeros(new.sum())],
            tables=tables,
            extra_variance=profile_variance / tick**2 + kernel.noise * tables[1][..., sensors] ** 2,
            series=series.reshape(len(new), -1, 2) / tick - (offset, 0),
            end=end,
            std=std,
            decimals=decimals,
            offset=offset,
        )


def _central(network: SpaceTimeNetwork) -> str:  # the sensor nearest to the centroid
    places = network.places
    centre = places.points[places.placed].mean(axis=0) if places.placed.any() else 0
    distances = np.nan_to_num(np.linalg.norm(places.points - centre, axis=1), nan=np.inf)
    name = places.ids[distances.argmin()]
    log.info("Serving the central sensor, %s. Choose others with --serve.", quoted(name))
    return name


def _find(
    network: SpaceTimeNetwork, names: Sequence[str]
) -> tuple[list[str], IntArray, FloatArray]:
    """The labels, sensors (−1 for a place) and points of these names, without repeats."""
    by_label = {}
    for name in (name for text in names for name in _listed(network, str(text))):
        sensor, point = network.places.find(name)
        by_label[network.sensors[sensor] if sensor >= 0 else name.replace(" ", "")] = sensor, point
    check_served(len(by_label))
    sensors, points = map(np.array, zip(*by_label.values(), strict=True))
    return list(by_label), sensors, points


def _listed(network: SpaceTimeNetwork, text: str) -> list[str]:
    """The names in one --serve. Two numbers are a position, if they can be one."""
    names = split_sensors(text, network.sensors)
    are_known = match_sensors(names, network.sensors) >= 0
    try:
        network.places.find(text)
    except InputError:
        return names if are_known.any() else [text]
    if len(names) > 1 and are_known.all():
        log.warning("%s is taken as a position. For the two sensors, repeat --serve.", quoted(text))
    return [text]
