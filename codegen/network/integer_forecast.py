"""A sensor's forecast by the pooled regression, bit for bit as kg_pooled_forecast.c gives it.

    mean = baseline + feature unit · Σ gate[g] · weight[horizon, g, f] · feature[f]
    variance = widening · Σ variance weight[horizon, t] · term[t]

The baseline is the usual reading at that time, at the sensor's present level. Features are mostly
running means of its own and its neighbours' residuals, and a gate is a ramp from 0 to 1 in one
statistic. Numbers are the node's software floats. features.py and forecaster.py, in
trainer/network/pooled, give the reason for each step and constant.
"""

from typing import Any, NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.number import ONE, ZERO, Number
from kriglet.codegen.network import integer_pooled as stat
from kriglet.codegen.network.integer_pooled import IntegerPooled, IntegerSensor, fourth
from kriglet.trainer.network.learner.scalars import clip, lerp
from kriglet.trainer.network.pooled import features as f
from kriglet.trainer.network.pooled import layout as at
from kriglet.trainer.network.pooled.features import FEATURES, TERMS, Z_SCORE
from kriglet.trainer.network.pooled.layout import GROUP_Z, LAST, MEDIUM, QUICK, SLOW
from kriglet.trainer.network.pooled.updates import ABSENT_WEIGHT

_DECAY, _MAIN = 1, 2  # in a horizon's row of words
_PRESENT = GROUP_Z + 1  # in a group of neighbours' statistics


class IntegerForecast(NamedTuple):
    """blend_factor: scales its share in a blend with an online learner. limits: floor, ceiling."""

    mean: Number
    variance: Number
    stuck_value: Number | None = None
    blend_factor: Number = ZERO
    limits: tuple[Number, ...] = ()


class _HorizonRows(NamedTuple):
    """Where the rows of the horizons to either side start, and the share of the second."""

    before: int
    after: int
    share: Number


class IntegerCovariates:
    """The features and gates of a served sensor at a step. Unless `live`, the state is fresh."""

    def __init__(
        self, pooled: IntegerPooled, step: int, sensor: int, profile: Number, live: bool
    ) -> None:
        self.pooled, self.step, self.own = pooled, step, IntegerSensor(pooled, sensor, live)
        self.baseline = self.own.at_level(profile)
        self._average(sensor, live)
        self.features = self._features(sensor)
        self.gates = self._gates()

    def forecast(self, profile_variance: Number) -> IntegerForecast:  # the two formulas above
        pooled, own = self.pooled, self.own
        silent = _MAIN + pooled.gates * FEATURES + TERMS  # where the second regression starts
        longest = pooled.words[pooled.rows_at + (pooled.horizons - 1) * pooled.row_words]
        steps = (self.step + 1 - own.next_step) % 2**32 if own.next_step else longest
        rows = self._rows(steps)
        total, silent_share = self._main(rows, steps, longest), self._silent_share()
        if silent_share != 0:
            total = lerp(total, self._gated_sum(rows, silent, f.FIXED_GATES), silent_share)
        mean = self._within_range(self.baseline + own.feature_unit(self.baseline) * total)

        terms, error = self._terms(mean, profile_variance), own.stats[stat.ERROR]
        variance = self._dot(rows, silent - TERMS, terms)
        if silent_share != 0:
            other = self._dot(rows, pooled.row_words - TERMS, terms)
            variance = lerp(variance, other, silent_share**2)
        # Large recent errors widen the interval, and sooner at a level unlike training's.
        usual_error = lerp(ONE, own.rules.usual_error, self.familiarity)
        widening = max(min((error / usual_error) ** 2, error), ONE)
        variance *= widening * (1 + (1 - self.familiarity) * 0.25)
        if own.verdict == at.OUTLIER:  # The next reading may confirm it.
            variance += (own.last - mean) ** 2 * 0.25
        factor = 0.5 + 0.5 * self.familiarity if own.verdict <= at.CONFIRMED else ZERO
        stuck_value = own.last if own.verdict == at.STUCK else None
        return IntegerForecast(mean, variance, stuck_value, factor)

    def _average(self, sensor: int, live: bool) -> None:
        """Average each group of neighbours' statistics, with less weight for the erratic."""
        pooled = self.pooled
        first = pooled.neighbours_at + sensor * pooled.neighbours * 3
        others = {
            link: IntegerSensor(pooled, pooled.words[link], live)
            for link in range(first, first + pooled.neighbours * 3, 3)
            if pooled.words[link] < pooled.sensors
        }
        self.newest = max(one.next_step for one in (self.own, *others.values()))
        groups = [[ZERO] * (_PRESENT + 1) for _ in range(2)]
        for link, other in others.items():
            if not other.next_step or other.verdict > at.CONFIRMED:
                continue
            stats, age = other.stats, self.newest - other.next_step + 1
            excess = fourth(stats[SLOW] / other.p["slow_range"])
            excess += fourth(stats[stat.ERROR] / other.rules.rare_error)
            reliability = 1 / ((1 + excess) * age) ** 2
            for group, sums in enumerate(groups):
                weight = reliability * pooled.numbers[link + 1 + group]
                for k, value in enumerate((*stats[:GROUP_Z], stats[Z_SCORE])):
                    sums[k] += weight * value
                sums[_PRESENT] += weight
        self.correlated, self.leading = (
            [total / (sums[_PRESENT] + ABSENT_WEIGHT) for total in sums] for sums in groups
        )

    def _features(self, sensor: int) -> list[Number]:  # in the order of features.py
        own, pooled, stats = self.own, self.pooled, self.own.stats

        def neighbour_feature(group: list[Number], strength: str, k: int) -> Any:
            mine = stats[Z_SCORE if k == GROUP_Z else k]
            return own.p[strength] * (group[k] - group[_PRESENT] * mine)

        level, unit = stats[stat.LEVEL], own.p["scale"]
        offset = shift = level / unit
        if own.proportional:
            offset, shift = (level - 1) / (level * unit), (level - 1) / min(level, ONE)
        self.familiarity = 1 / (1 + fourth(shift / own.rules.usual_level))  # 1 at a usual level
        daily = (pooled.halves[pooled.bin_at(sensor, s)] for s in (self.step, own.next_step - 1))
        return [
            *stats[: Z_SCORE + 1],
            *(own.z_score(self.baseline), ONE, offset * self.familiarity),
            *(Number.from_word(word if own.next_step else 0) for word in daily),
            *(neighbour_feature(self.correlated, "correlated", k) for k in range(GROUP_Z)),
            own.p["leading"] * (self.leading[LAST] - self.leading[QUICK]),
            *(neighbour_feature(self.leading, "leading", k) for k in (LAST, GROUP_Z)),
            stats[stat.Z_CHANGE],
        ]

    def _gates(self) -> list[Number]:  # 1, and then each clip((statistic − start) · slope, 0, 1)
        pooled, p, z_score = self.pooled, self.own.p, self.features[Z_SCORE]
        baseline = self.features[f.BASELINE_Z]
        if self.own.proportional:
            baseline = self.baseline / (self.baseline + 4 * p["count_offset"])
        leading = self.leading[GROUP_Z] + (1 - self.leading[_PRESENT]) * z_score
        constants, error = (p["autocorrelation"], p["correlated"]), self.own.stats[stat.ERROR]
        gates, sources = [ONE], dict(enumerate((*constants, z_score, baseline, leading, error)))
        for gate in range(pooled.gates_at, pooled.rows_at, 3):
            start, slope = pooled.numbers[gate + 1 : gate + 3]
            gates.append(clip((sources.get(pooled.words[gate], ZERO) - start) * slope, ZERO, ONE))
        return gates

    def _rows(self, steps: int) -> _HorizonRows:  # the fitted horizons around `steps` ahead
        pooled, low, high = self.pooled, 0, 0
        before = after = pooled.rows_at
        for i in range(pooled.horizons):
            if i and high >= steps:
                break
            before, after = after, pooled.rows_at + i * pooled.row_words
            low, high = high, pooled.words[after]
        if steps >= high:
            return _HorizonRows(after, after, ONE)
        return _HorizonRows(before, after, Number.of(steps - low) / (high - low))

    def _dot(self, rows: _HorizonRows, offset: int, values: list[Number]) -> Any:
        """values · the weights at this offset, interpolated between the two rows."""
        sums, reals = [], [value.real for value in values]
        for row in dict.fromkeys((rows.before, rows.after)):
            weights = self.pooled.numbers[row + offset : row + offset + len(values)]
            sums.append(Number(real.dot(reals, [weight.real for weight in weights])))
        return sums[0] if len(sums) == 1 else lerp(*sums, rows.share)

    def _gated_sum(self, rows: _HorizonRows, offset: int, count: int) -> Any:
        """Σ gate · (weights · features), over the first `count` gates."""
        total = ZERO
        for g, gate in enumerate(self.gates[:count]):
            if gate != 0:
                total += gate * self._dot(rows, offset + g * FEATURES, self.features)
        return total

    def _main(self, rows: _HorizonRows, steps: int, longest: int) -> Any:
        """The residual to expect, if no neighbour is more recent than the sensor."""
        own, x = self.own, self.features
        persistence = x[LAST] if own.proportional else x[Z_SCORE] - x[f.BASELINE_Z]
        if not own.next_step or not steps:
            return persistence if own.next_step else ZERO
        total, ahead = self._gated_sum(rows, _MAIN, len(self.gates)), Number.of(steps)
        if steps > longest:
            total *= longest / ahead
        # A residual beyond any in training is not extrapolated: it is taken to persist.
        novelty = clip(2.5 * (abs(x[MEDIUM]) / own.rules.usual_residual - 1), ZERO, ONE)
        return lerp(total, persistence, novelty / ahead**2)

    def _silent_share(self) -> Any:
        """The share of the second regression, which is for a silent sensor with live neighbours."""
        if self.newest <= self.own.next_step:
            return ZERO
        steps, numbers = (self.step + 1 - self.newest) % 2**32, self.pooled.numbers
        before, after, share = self._rows(steps)
        decay = lerp(numbers[before + _DECAY], numbers[after + _DECAY], share)
        return self.correlated[_PRESENT] * (decay if steps else ONE)

    def _within_range(self, mean: Any) -> Any:
        """Clip to the floor and ceiling, unless the last reading has crossed that one."""
        own, rules = self.own, self.own.rules
        if own.proportional:
            mean = max(mean, self.baseline * (1 / 16))
        elif not own.verdict or own.last >= rules.floor:
            mean = max(mean, rules.floor)
        return mean if own.verdict and own.last > rules.ceiling else min(mean, rules.ceiling)

    def _terms(self, mean: Number, variance: Number) -> list[Number]:
        """The variance's terms: Poisson and relative noise, residuals, and squared features."""
        own, x, square = self.own, self.features, self.own.feature_unit(mean) ** 2
        poisson, relative = own.p["poisson_variance"] * mean, own.p["relative_variance"] * square
        scaled = variance * own.stats[stat.LEVEL] ** 2 if own.proportional else variance
        sizes = x[LAST] - x[QUICK], x[MEDIUM], x[f.CORRELATED_MEANS], x[f.LEADING_CHANGE]
        terms = [poisson, relative, (poisson + relative) * own.stats[stat.ERROR]]
        terms += [own.p["residual_variance"] * square, scaled]
        return terms + [size**2 * square for size in sizes]
