"""Turns times into numbered steps of equal length, and steps into places in the week.

A step's "slot" is its number within its day, so a weekly profile is indexed by weekday and slot.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.missing import column_means
from kriglet.trainer.tables import Times
from kriglet.trainer.tables.times.spacing import MONTH, day_in, months_and_days
from kriglet.trainer.units.durations import UNITS, parse_duration

log = logging.getLogger(__name__)

DAY = 86_400  # seconds
MONDAY = date(1969, 12, 29)  # day 0 of a clock of dates
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_SLACK = 1e-3  # of a step: a time this near a step's start is on it, but for rounding


@dataclass(frozen=True)
class Clock:
    """Step k covers the local times from origin + k · step up to the next.

    period: steps in a day; 1 if there is no daily cycle.
    week: days in a week, 7; or 1 if there is no weekly cycle.
    holidays: days that count as the weekday `rest_day`.
    zone: the time zone that the training times were read in, if one was given.
    offset: their last offset from UTC in seconds, if they were written with one.
    month_day: 0, unless steps are calendar months. Then it is the day of the month that names a
        step, `origin` and `step` count months from January 1970, and a year is the daily cycle.
    """

    origin: float
    step: float
    period: int
    week: int
    is_date: bool
    zone: str | None = None
    offset: float | None = None
    holidays: tuple[int, ...] = ()
    rest_day: int = 0
    month_day: int = 0

    @classmethod
    def of_dates(cls, times: Times, step: float) -> Self:
        """Days start at local midnight, and weeks on Monday."""
        offset = float(times.local[-1] - times.seconds[-1]) if times.has_offsets else None
        if step % MONTH == 0:
            months, (first, days) = round(step / MONTH), months_and_days(times.local)
            steps_a_year = 1 if 12 % months else 12 // months
            clock = cls(int(first[0]) % months, months, steps_a_year, 1, True, times.zone, offset)
            return replace(clock, month_day=int(np.median(days)))
        period = DAY / step
        cyclic = period >= 1 and abs(period - round(period)) < 1e-6
        if step < DAY and not cyclic:
            log.warning("A step of %g s does not divide a day, so there is no daily profile.", step)
        phase = round(float(times.local[0] % step), 6) % step
        origin = phase - (date(1970, 1, 1) - MONDAY).days * DAY * cyclic
        shape = (round(period), 7) if cyclic else (1, 1)
        return cls(origin, step, *shape, True, times.zone, offset)

    @classmethod
    def of_numbers(cls, times: Times, step: float, period: int) -> Self:
        """Days and weeks start at time 0."""
        steps = float(times.local[0]) / step
        phase = 0.0 if abs(steps - round(steps)) < _SLACK else steps % 1 * step
        return cls(phase, step, period, 7 if period > 1 else 1, False)

    @property
    def length(self) -> float:
        """A step's length, in the times' own unit. For months it is their mean."""
        return self.step * MONTH if self.month_day else self.step

    def position(self, times: Times) -> FloatArray:
        """Times in steps, with a fraction if they lie between two. NaN stays NaN."""
        if times.is_date != self.is_date:
            have, want = ("dates", "numbers") if times.is_date else ("numbers", "dates")
            raise InputError(
                f"these times are {have}, but the model was trained on {want}. "
                "Write them as in the training table."
            )
        local = times.local
        if self.offset is not None and times.has_offsets:
            # Further off than summer time explains, they are written for another zone, such as UTC.
            elsewhere = np.abs(local - times.seconds - self.offset) > 3601
            local = np.where(elsewhere, times.seconds + self.offset, local)
        if self.month_day:
            months = months_and_days(np.nan_to_num(local))[0]
            return np.where(np.isnan(local), np.nan, (months - self.origin) // self.step)
        steps = (local - self.origin) / self.step
        return np.where(np.abs(steps - np.rint(steps)) < _SLACK, np.rint(steps), steps)

    def of_week(self, steps: IntArray) -> tuple[IntArray, IntArray]:
        """Each step's weekday and slot: its index in a (week, period, …) table."""
        return self.weekday(steps), steps % self.period

    def times(self, steps: IntArray) -> Times:
        """The start of each step, on the local clock."""
        local = self.origin + np.asarray(steps) * self.step
        if self.month_day:
            local = day_in(local.astype(np.int64), self.month_day)
        return Times(local, local, self.is_date)

    def weekday(self, steps: IntArray) -> IntArray:
        """The day of the week whose profile each step follows."""
        days = steps // self.period
        return np.where(np.isin(days, self.holidays), self.rest_day, days % self.week)

    def day_names(self) -> list[str]:
        if self.month_day:
            return ["every year"]
        return [WEEKDAYS[d] if self.is_date else f"day {d}" for d in range(self.week)]

    def days_of(self, holidays: Sequence[object]) -> tuple[int, ...]:
        """Dates such as 2024-12-25, or for a clock of numbers any time of the day, as days."""
        days = set()
        for holiday in holidays:
            text = str(holiday).strip()
            try:
                if self.is_date:
                    days.add((date.fromisoformat(text.removesuffix(" 00:00:00")) - MONDAY).days)
                else:
                    days.add(int(float(text) / self.step // self.period))
            except (ValueError, OverflowError):
                wanted = "a date such as 2024-12-25" if self.is_date else "a time on that day"
                raise InputError(f'--holiday "{text}": give {wanted}.') from None
        if days and self.week == 1:
            raise InputError("these readings have no weekly cycle. Leave out --holiday.")
        return tuple(sorted(days))

    def step_text(self) -> str:
        return length_text(self.length, self.is_date)

    def to_record(self) -> Record:
        values = asdict(self)
        if not self.month_day:
            del values["month_day"]
        return Record(values, version=2 if self.month_day else 1)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        clock = cls(**record.values)
        clock = replace(clock, holidays=tuple(map(int, clock.holidays)))
        counts = (clock.period, clock.week, clock.rest_day + 1)
        require(
            all(isinstance(count, int) and count > 0 for count in counts),
            clock.rest_day < clock.week <= 7,
            clock.month_day in range(32),
            0 < clock.step < np.inf,
            np.isfinite(clock.origin),
        )
        return clock


def parse_length(length: str | float, is_date: bool, flag: str = "--step") -> float:
    """Seconds from "15min", "1h", "1d" or "1mo"; for times that are plain numbers, a number."""
    value, has_unit = parse_duration(length, months=True)
    if not value > 0 or has_unit != is_date:
        example = "a length such as 30s, 15min, 1h, 1d or 1mo"
        wanted = example if is_date else "a number, as the times are"
        raise InputError(f'{flag} "{length}": give {wanted}.')
    return value


def length_text(length: float, is_date: bool) -> str:
    """The inverse of `parse_length`."""
    if not is_date:
        return f"{length:g}"
    unit = max((u for u in UNITS if length % UNITS[u] == 0), key=UNITS.__getitem__, default="s")
    return f"{length / UNITS[unit]:g}{unit}"


def find_period(values: FloatArray) -> int:
    """The steps in a day of (times, sensors) readings, or 1 if they show no cycle.

    It is the lag of the first peak of the network mean's autocorrelation that is near the highest,
    since two days' lag may by chance peak a little higher than one day's.
    """
    mean = column_means((values - column_means(values)).T)
    if not mean.any():
        return 1
    products = scipy.signal.correlate(mean, mean)[len(mean) - 1 :][: len(mean) // 2]
    lags, peaks = scipy.signal.find_peaks(products / products[0], height=0.4, prominence=0.4)
    heights = peaks["peak_heights"]
    return int(lags[heights >= 0.75 * heights.max()][0]) if len(lags) else 1
