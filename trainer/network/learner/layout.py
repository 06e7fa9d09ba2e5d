"""The index of each number in the constants and the state of a sensor's online forecaster.

steps.py gives the method, and kg_network_learner.h has the same names. A node keeps the constants
in flash, and the state in RAM. Unless a comment says otherwise, a number is on the forecaster's own
scale z (see `baseline.transform`). A name in _AT starts a block; one such as TRIAL is its size.
"""

from typing import NamedTuple

LAGS = 5  # of the change from step to step: enough for a tide of two constituents
FEATURES = 5 + LAGS  # of the autoregression
# The features before the lags: the profile's next change and its last; the residual less its FAST
# mean, and less its LEVEL; and 1.
X_PROFILE_CHANGE, X_LAST_PROFILE_CHANGE, X_FAST, X_LEVEL, CONSTANT_FEATURE = range(5)
DIRECT_WEIGHTS = FEATURES + 2  # Also the level less its mean, and the profile at the target.
EVERY_HORIZON = 24  # Up to here each horizon has its own direct regression.
BINS = 24  # of a day
HORIZONS, TRIALS = 6, 3  # Each trial is scored at two horizons.
SPIKE, SLOW_DEPARTURE, RECORD, SIGNALS = range(4)  # the alarm's signals
MAX_INPUTS, KNOTS, DAY_PARTS = 8, 7, 4  # An input's curve has KNOTS values at each part of the day.
NO_LIMIT = 2.0**100  # stands for infinity, which a node's numbers lack
PRECISION = 2.0**-20  # Under this share of a value, a node's differences are rounding.

DOUBTED, STUCK, ALARM, CONFIRMED = 8, 16, 32, 64  # flags in the status of a reading

# A path, which the autoregression extends: the value and its profile; the profile's last change;
# a fast and a slow running mean of the residual; and the value's last changes.
VALUE, PROFILE, PROFILE_CHANGE, FAST, LEVEL, CHANGES = range(6)
PATH = CHANGES + LAGS
# A trial is a path that runs on without readings, so that forecasts can be scored when they fall
# due. It holds its age in steps plus 1 (0 if idle), its first value and two direct forecasts.
AGE, FIRST_VALUE, DIRECT = range(PATH, PATH + 3)
TRIAL = DIRECT + 2
# Scores at one horizon: for each blend of a forecast a with b, the running means of (b − a)² and
# (b − a)(truth − a); that of the squared error; and the number of forecasts scored.
TO_DIRECT, TO_LAST, VARIANCE, SCORED, SCORE = 0, 2, 4, 5, 6
# Of SPIKE and SLOW_DEPARTURE: a running mean and variance, a threshold, and the last event's peak.
SIGNAL_MEAN, SIGNAL_VARIANCE, THRESHOLD, PEAK, SIGNAL = range(5)
GAIN, EFFECT_MEAN, EFFECT_VARIANCE, EFFECT = range(4)  # of an input's effect
# Of an input as last given: its value, its running mean, and 1 + the steps since (0 if never).
GIVEN, SMOOTHED, STALENESS, INPUT = range(4)

# The state begins with the path of the readings.
(
    COUNT,  # readings so far
    MEAN,  # of the level, over weeks
    LEVEL_LAG,  # the mean residual about the level, which a trend keeps from being 0
    VOLATILITY,  # recent squared errors over their usual size
    LARGEST_ERROR,  # one step ahead; this and the next decay slowly
    LARGEST_CHANGE,
    REJECTED,  # the jump that the next reading may confirm: what was not accepted of the last error
    OUTLIER_VARIANCE,  # the variance that this adds to a forecast
    READING,  # the last, in the readings' unit like the next three
    FLOOR,
    CEILING,
    TOTAL,  # the last reading that was accepted; or −NO_LIMIT if they have fallen, so are no total
    REPEATS,  # the evidence that the present run of one value is a fault
    LONGEST_RUN,  # the most such evidence that a working sensor has given
    RESTING,  # the value of that run, such as a thermostat's setting at night
    DEPARTURE,  # a running mean of the residual about MEAN
    LAST_EFFECT,  # of the inputs, at the last reading
    QUIET,  # readings since a signal was over its threshold
    SIGNALS_AT,
) = range(PATH, PATH + 19)
# The record low and high, and their threshold; and the largest SPIKE score of the present event.
LOWEST, HIGHEST, RECORD_THRESHOLD, LARGEST_SPIKE = (SIGNALS_AT + 2 * SIGNAL + k for k in range(4))
THRESHOLDS = [SIGNALS_AT + THRESHOLD, SIGNALS_AT + SIGNAL + THRESHOLD, RECORD_THRESHOLD]
TRIALS_AT = LARGEST_SPIKE + 1
# One step ahead is scored with no trial. So the first trial has just one direct forecast, and its
# block ends: AGE, FIRST_VALUE, the residual's variance about the level, that forecast.
LEVEL_VARIANCE = TRIALS_AT + DIRECT
SCORES_AT = TRIALS_AT + TRIALS * TRIAL
TO_UNCHANGED_AT = SCORES_AT + HORIZONS * SCORE  # the sums of the blend with unchanged inputs
WEIGHTS_AT = TO_UNCHANGED_AT + 2
FACTOR_AT = WEIGHTS_AT + FEATURES  # by rows i: Dᵢ, then Rᵢⱼ for j > i, then θᵢ
CORRECTIONS_AT = FACTOR_AT + FEATURES * (FEATURES + 3) // 2  # of workdays, then of days of rest
DAYS_AT = CORRECTIONS_AT + 2 * BINS  # the days that each correction has seen
RATIOS_AT = DAYS_AT + 2 * BINS  # variance ratios: each bin's error variance over the day's
EFFECTS_AT = RATIOS_AT + BINS

# The constants. Rates are per step.
(
    ORIGIN,  # in the readings' unit
    SCALE,  # z is (reading − ORIGIN) · SCALE, or the root of that
    INVERSE_FREEDOM,  # 1 / ν of the Student-t likelihood; 0 accepts every reading
    ALARM_DECAY,
    POOLED_SHARE,  # the pooled regression's part in a forecast, just after training
    TRAINED_COUNT,  # readings in training
    PER_PERIOD,  # 1 / the steps in a day
    BIN_SHARE,  # of a bin's readings in a day, that one reading is
    LEVEL_RATE,  # about 1 / two days: the other memories are multiples of it
    CURVES_AT,
) = range(10)
CURVE = KNOTS * (1 + DAY_PARTS)  # its knots, then its values at each part of the day


class Shape(NamedTuple):
    """What the learners of one model share.

    period, week: steps in a day, and days in a week. rest_days: a bit for each day of rest.
    root: 1 if z is a square root. rows: direct regressions; 0 if there was no training.
    learns_from: the step after training's last. Earlier readings are not learnt twice.
    """

    period: int
    week: int
    rest_days: int
    root: int
    inputs: int
    rows: int
    learns_from: int = 0

    @property
    def state_size(self) -> int:
        return EFFECTS_AT + self.inputs * EFFECT

    @property
    def constants_size(self) -> int:
        """Two curves for each input, the direct regressions and the profile follow the rest."""
        trained = 2 * self.inputs * CURVE + self.rows * DIRECT_WEIGHTS + self.week * self.period
        return CURVES_AT + (trained if self.rows else 0)
