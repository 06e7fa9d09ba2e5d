"""The pooled forecaster's parameters and state. kg_pooled.h has the same names.

Each sensor has a fault state, which classifies its readings, and a level state, which holds running
statistics of the accepted ones. Both depend on that sensor's readings alone. So a fault cannot
spread, and a node that hears a few sensors holds exactly what a workstation holds for those.

With the profile as the usual reading at that time, and "proportional" for counts and amounts,

    baseline = profile + level, or × level if readings are proportional
    residual = (reading − baseline) / scale, and also over baseline + count_offset if they are
"""

from typing import Any, NamedTuple

import numpy as np

# A reading's verdict. CONFIRMED is an outlier that is accepted, as a real change of level.
NO_READING, ACCEPTED, CONFIRMED, OUTLIER, FAR_OUTLIER, STUCK = range(6)
STUCK_EVIDENCE = 1 << 20  # the evidence at which a run of one value is a stuck sensor
LAST, QUICK, MEDIUM, SLOW = range(4)  # running means of the residual, by their memory
MEANS, DAILY_BINS = 4, 24  # the number of those means, and of the times of day in `daily`
CORRELATED, LEADING = range(2)  # a sensor's two groups of neighbours
GROUP_Z = 3  # A group's statistics are its LAST, QUICK and MEDIUM means, and then its z-score.

PARAM_NAMES = (
    "scale",  # of a residual; a share of the baseline, if readings are proportional
    "typical",  # reading
    "count_offset",  # the baseline under which Poisson noise outweighs proportional noise
    "poisson_variance",  # Var(innovation) = this · baseline
    "relative_variance",  # + this · (scale, × baseline if readings are proportional)²
    "residual_variance",
    "slow_range",  # the most that the slow mean ordinarily is
    "repeat_evidence",  # the share of STUCK_EVIDENCE that one repeated reading gives
    "limit_evidence",  # the same, at the floor or the ceiling
    "initial_error",  # 1; more if training never saw the sensor work
    "autocorrelation",  # of the residual, at lag 1
    "correlated",  # the mean correlation with its correlated neighbours
    "leading",  # and with its leading ones
)
PARAMS = np.dtype([(name, float) for name in PARAM_NAMES])

STATE = np.dtype(
    [
        ("last", float),  # The fault state: the last reading,
        ("verdict", int),
        ("evidence", int),  # that the sensor is stuck
        ("outlier_run", int),  # outliers in a row; negative if they were too low
        ("step", int),  # The level state: the last accepted reading's step, or −1,
        ("level", float),
        ("error", float),  # a running mean of innovation² / its usual variance
        ("z_score", float),  # the reading less the typical one, in the residual's unit
        ("z_change", float),  # since the step before
        ("means", float, MEANS),
        ("daily", float, DAILY_BINS),  # a running mean of LAST − MEDIUM at each time of day
    ]
)


class Rules(NamedTuple):
    """The parameters that all sensors share."""

    proportional: float  # 1 if a level multiplies the profile, and 0 if it is added
    floor: float
    ceiling: float
    outlier_threshold: float  # the largest innovation accepted at once, in the residual's unit
    quick: float  # the memory, in steps, of each running mean
    medium: float
    slow: float
    level_memory: float
    daily_gain: float
    usual_error: float  # Over this `error` widens the interval,
    rare_error: float  # and over this other sensors discount the readings.
    usual_level: float  # the most that `level_shift` was in training
    usual_residual: float  # the most that the medium mean was


def fresh_states(params: Any, rules: Rules, kind: Any = STATE) -> Any:
    """Each sensor's state before any reading."""
    states = np.zeros(len(params), kind)
    states["step"], states["level"] = -1, rules.proportional
    states["error"] = params["initial_error"]
    return states
