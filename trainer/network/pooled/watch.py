"""What is remembered of each sensor.

A sensor's guard and trail depend on its own readings alone. So a fault cannot spread through them,
and a node that hears a few sensors holds exactly what a workstation holds for those.
"""

from typing import Any, NamedTuple

import numpy as np

# A reading's verdict. A surge is a wild reading that those before it have confirmed.
UNHEARD, BELIEVED, SURGE, WILD, ABSURD, STUCK = range(6)
PROOF = 1 << 20  # the evidence at which a run of one value is a stuck sensor
SCALES = 4  # running means of the residual
SHAPE_BINS = 24

# unit: of a residual; a share of the expectation, if readings are proportional.
# centre: the typical reading. cushion: the expectation under which counting noise prevails.
# noise, swing: a step's surprise has the variance noise · expectation + swing · reach².
# scatter: the variance of a residual. band: the most that its slowest mean ordinarily strays.
# repeat, repeat_at_bound: the evidence that one repeated reading gives.
# doubt: the error to start from, which is 1 unless the sensor was never seen working.
# persistence, kinship, lead: how well its past, its like and its leaders predict it.
HABIT_NAMES = (
    *("unit", "centre", "cushion", "noise", "swing", "scatter", "band", "repeat"),
    *("repeat_at_bound", "doubt", "persistence", "kinship", "lead"),
)
HABIT = np.dtype([(name, float) for name in HABIT_NAMES])

# The guard: last, verdict, evidence, and wilds, which is the run of wild readings with their sign.
# The trail, as of the last believed reading at `step` (−1 for none): the level; the residual's
# running means; recent squared errors; where the reading stood, and its last change;
# the residual by time of day.
WATCH = np.dtype(
    [
        *((name, np.int64) for name in ("verdict", "evidence", "wilds", "step")),
        *((name, float) for name in ("last", "level", "error", "standing", "change")),
        ("means", float, SCALES),
        ("shape", float, SHAPE_BINS),
    ]
)


class Rules(NamedTuple):
    """What all sensors share.

    proportional: 1 if a level multiplies the profile, and 0 if it is added.
    floor, ceiling: the quantity's range. wild: the largest surprise that is believed at once.
    quick, medium, slow, level_memory: the steps that each mean, and the level, remembers.
    usual_error, rare_error: recent errors that widen an interval, and that lose others' trust.
    usual_level, usual_residual: how far from 0 a level's offset and the medium mean get.
    """

    proportional: float
    floor: float
    ceiling: float
    wild: float
    quick: float
    medium: float
    slow: float
    level_memory: float
    shape_gain: float
    usual_error: float
    rare_error: float
    usual_level: float
    usual_residual: float


def fresh_watches(habits: Any, rules: Rules) -> Any:
    """A watch for each sensor that has heard nothing."""
    watches = np.zeros(len(habits), WATCH)
    watches["step"], watches["level"], watches["error"] = -1, rules.proportional, habits["doubt"]
    return watches
