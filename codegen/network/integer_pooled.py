"""The state of a regression pooled over all sensors, and its update: kg_pooled*.c, bit for bit.

A reading is accepted, or called an outlier or stuck. An accepted one updates the sensor's level and
running means of its residual from the profile (the usual reading at that time). Numbers are the
node's software floats. trainer/network/pooled/updates.py explains each step and each constant.
"""

from collections.abc import Sequence
from typing import Any

from kriglet.codegen.filter.number import ONE, ZERO, Number, pack
from kriglet.trainer.network.learner.layout import DOUBTED, STUCK
from kriglet.trainer.network.learner.scalars import clip, lerp
from kriglet.trainer.network.pooled import layout as at
from kriglet.trainer.network.pooled.features import FEATURES, FIXED_GATES, TERMS
from kriglet.trainer.network.pooled.layout import CONFIRMED, LAST, MEDIUM, QUICK, SLOW
from kriglet.trainer.network.pooled.updates import ERROR_MEMORY, FAR_FROM, MAX_ERROR, MAX_GAIN

STATS_WORDS = 5  # of 64 bits, in a level state
TAIL_WORDS = len(at.Rules._fields) + 3  # The counts of neighbours, gates and horizons follow.
Z_SCORE, Z_CHANGE, LEVEL, ERROR = range(4, 8)  # in a level state, after the means LAST to SLOW


def fourth(x: Any) -> Any:
    return (x**2) ** 2


class IntegerPooled:
    """Reads the exported model's `words`, and keeps the state as 32-bit `halves`: each sensor's
    last verdict (fault state), running statistics (level state) and daily means. The first `served`
    sensors are forecast, and the others are their neighbours. period: the steps in a day.
    """

    def __init__(self, words: Sequence[int], sensors: int, served: int, period: int) -> None:
        self.words, self.sensors, self.served, self.period = words, sensors, served, period
        tail, size = len(words) - TAIL_WORDS, len(at.PARAM_NAMES)
        self.neighbours, self.gates, self.horizons = words[-3:]
        # From the end backwards: each horizon's weights, then gates and neighbours of 3 words each.
        self.row_words = 2 + (self.gates + FIXED_GATES) * FEATURES + 2 * TERMS
        self.rows_at = tail - self.horizons * self.row_words
        self.gates_at = self.rows_at - (self.gates - 1) * 3
        self.neighbours_at = self.gates_at - served * self.neighbours * 3
        first = self.neighbours_at - sensors * size
        self.numbers: list[Any] = [None] * first + list(map(Number.from_word, words[first:]))
        self.rules: Any = at.Rules(*self.numbers[tail:-3])
        self.proportional = self.rules.proportional != 0
        self.params = [
            dict(zip(at.PARAM_NAMES, self.numbers[start : start + size], strict=True))
            for start in range(first, self.neighbours_at, size)
        ]
        self.daily_at = 2 * sensors * (1 + STATS_WORDS)
        count = self.daily_at + served * at.DAILY_BINS if self.horizons else 2 * sensors
        self.halves = [0] * count

    def stats_at(self, sensor: int) -> int:  # where its level state starts in `halves`
        return 2 * (self.sensors + sensor * STATS_WORDS)

    def bin_at(self, sensor: int, step: int) -> int:  # where its daily mean for that hour lies
        bin_ = step % self.period * min(self.period, at.DAILY_BINS) // self.period
        return self.daily_at + sensor * at.DAILY_BINS + bin_

    def observe(self, step: int, sensor: int, value: Number, profile: Number) -> int:
        """Take a reading, and return its flags."""
        if self.proportional and profile <= 0:
            return 0
        state, medium, start = IntegerSensor(self, sensor), self.rules.medium, self.stats_at(sensor)
        skipped, baseline = Number.of(step - state.next_step), state.at_level(profile)
        decay = medium / (medium + skipped)
        forecast = baseline + state.residual_unit(baseline) * state.stats[QUICK] * decay
        state.classify(value, profile, baseline, forecast)
        fields = state.verdict | state.outlier_run << 4 | state.above << 7 | state.evidence << 8
        self.halves[2 * sensor : 2 * sensor + 2] = pack(value), fields  # the fault state
        if state.verdict == at.STUCK and self.horizons:
            self.halves[start + 1 : start + 1 + LEVEL] = [0] * LEVEL  # all before the level
        if state.verdict > CONFIRMED:  # an outlier, or stuck
            return STUCK if state.verdict == at.STUCK else DOUBTED
        if self.horizons:
            state.track(value, profile, baseline, forecast, skipped)
            self.halves[start : start + 9] = step + 1, *map(pack, state.stats)
            if sensor < self.served:  # Learn how this time of day departs from the medium mean.
                bin_, limit = self.bin_at(sensor, step), 3 * state.p["slow_range"]
                departure = clip(state.stats[LAST] - state.stats[MEDIUM], -limit, limit)
                mean = Number.from_word(self.halves[bin_])
                self.halves[bin_] = pack(lerp(mean, departure, self.rules.daily_gain))
        return 0


class IntegerSensor:
    """One sensor's parameters `p` and its state, unpacked; a fresh state unless `live`."""

    def __init__(self, pooled: IntegerPooled, sensor: int, live: bool = True) -> None:
        self.rules, self.proportional = pooled.rules, pooled.proportional
        self.p, start = pooled.params[sensor], pooled.stats_at(sensor)
        last, fields = pooled.halves[2 * sensor : 2 * sensor + 2] if live else (0, 0)
        self.last, self.evidence = Number.from_word(last), fields >> 8
        self.verdict, self.outlier_run, self.above = fields & 7, fields >> 4 & 7, fields >> 7 & 1
        self.next_step = pooled.halves[start] if live and pooled.horizons else 0
        self.stats = [ZERO] * LEVEL + [ONE if self.proportional else ZERO, self.p["initial_error"]]
        if self.next_step:
            self.stats = list(map(Number.from_word, pooled.halves[start + 1 : start + 9]))

    def at_level(self, profile: Number) -> Any:  # the baseline: the profile at the sensor's level
        return profile * self.stats[LEVEL] if self.proportional else profile + self.stats[LEVEL]

    def feature_unit(self, expected: Number) -> Any:  # what a feature of 1 adds to a forecast
        return self.p["scale"] * expected if self.proportional else self.p["scale"]

    def residual_unit(self, expected: Number) -> Any:  # what a residual is divided by
        return self.feature_unit(self._with_offset(expected))

    def z_score(self, value: Number) -> Any:  # the value less the typical one, standardised
        typical = self.at_level(self.p["typical"])
        return (value - typical) / self.residual_unit((value + typical) * 0.5)

    def classify(self, value: Number, profile: Number, baseline: Number, forecast: Number) -> None:
        """Set the verdict. 2 outliers on one side, or 4 far ones, confirm a new level. Repeats of
        one value add evidence that the sensor is stuck.
        """
        p, word, above = self.p, pack(value), int(forecast < value)
        repeated = self.verdict != at.NO_READING and word == pack(self.last)
        at_limit = word in (pack(self.rules.floor), pack(self.rules.ceiling))
        ratio, weight = self._outlier_ratio(value, forecast), p["repeat_evidence"]
        if at_limit:
            unit = self._with_offset(baseline) if self.proportional else 3 * p["scale"]
            weight = p["limit_evidence"] * min(abs(value - baseline) / unit, ONE)
        self.evidence += round(min(abs(weight), ONE) * at.STUCK_EVIDENCE)
        self.evidence = min(self.evidence, at.STUCK_EVIDENCE) if repeated else 0
        far = ratio > FAR_FROM and not at_limit
        self.outlier_run, self.above = self.outlier_run * (above == self.above), above
        if ratio <= 1:
            self.verdict, self.outlier_run = at.ACCEPTED, 0
        elif self._outlier_ratio(value, profile) < 0.5:  # back at the profile
            self.verdict, self.outlier_run = CONFIRMED, 0
        elif repeated and self.outlier_run:  # an error code, or a stuck sensor
            self.verdict, self.evidence = at.FAR_OUTLIER, 0 if far else at.STUCK_EVIDENCE
        else:
            self.outlier_run = min(self.outlier_run + 1, 4)
            needed, unconfirmed = (4, at.FAR_OUTLIER) if far else (2, at.OUTLIER)
            self.verdict = CONFIRMED if self.outlier_run >= needed else unconfirmed
        if self.evidence == at.STUCK_EVIDENCE:
            self.verdict = at.STUCK

    def track(self, value: Any, profile: Any, baseline: Any, forecast: Any, skipped: Any) -> None:
        """Update the recent error, the running means, the level and the z-score by a reading."""
        p, rules, stats, unit = self.p, self.rules, self.stats, self.residual_unit(baseline)
        variance = p["poisson_variance"] * (baseline + p["count_offset"] * (1 / 64))
        variance += p["relative_variance"] * self.feature_unit(baseline) ** 2
        error = min((value - forecast) ** 2 / variance, MAX_ERROR)
        stats[ERROR] += (error - stats[ERROR]) / ERROR_MEMORY

        stats[LAST] = residual = (value - baseline) / unit
        gap = min(skipped + 1, rules.medium) if self.next_step else rules.medium
        for k, memory in enumerate((rules.quick, rules.medium, rules.slow), 1):
            share = gap / (gap + memory)
            stats[k] = residual if self.verdict == CONFIRMED else lerp(stats[k], residual, share)
        self._move_level(baseline, unit)
        moved, limit = self.at_level(profile), 2 * rules.outlier_threshold
        fall, new_unit = baseline - moved, self.residual_unit(moved)  # The means follow the level.
        stats[:4] = [clip((fall + mean * unit) / new_unit, -limit, limit) for mean in stats[:4]]
        z_score = self.z_score(value)
        stats[Z_CHANGE], stats[Z_SCORE] = z_score - stats[Z_SCORE] if gap == 1 else ZERO, z_score

    def _move_level(self, baseline: Number, unit: Number) -> None:
        """Move the level toward the quick mean; faster if the slow mean is out of its range."""
        p, level, move = self.p, self.stats[LEVEL], self.stats[QUICK] * unit
        if self.verdict != CONFIRMED:
            excess = fourth(self.stats[SLOW] / p["slow_range"]) / self.rules.slow
            move *= min(1 / self.rules.level_memory + excess, MAX_GAIN)
        if not self.proportional:
            self.stats[LEVEL] += move
            return
        damping = level * p["typical"]  # so that a quiet hour moves the level little
        if self.verdict == CONFIRMED and move < 0:
            damping = min(damping, p["count_offset"])
        self.stats[LEVEL] *= max(1 + move / self._with_offset(baseline + damping), 1 / 1024)

    def _with_offset(self, expected: Number) -> Any:
        return max(expected, ZERO) + self.p["count_offset"]

    def _outlier_ratio(self, value: Number, expected: Number) -> Any:  # over 1 for an outlier
        unit = self.residual_unit(min(value, expected))
        return abs(value - expected) / (unit * self.rules.outlier_threshold)
