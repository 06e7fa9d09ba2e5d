"""What is remembered of each sensor, and how one reading changes it.

A sensor's guard and trail depend on its own readings alone. So a fault cannot spread through them,
and a node that hears a few sensors holds exactly what a workstation holds for those.
kg_watch.c is the same in integers.
"""

from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.jit import compiled

# A reading's verdict. A surge is a wild reading that those before it have confirmed.
UNHEARD, BELIEVED, SURGE, WILD, ABSURD, STUCK = range(6)
PROOF = 1 << 20  # the evidence at which a run of one value is a stuck sensor
SCALES = 4  # running means of the residual
SHAPE_BINS = 24
ERROR_MEMORY, MOST_ERROR = 12.0, 100.0  # steps; squared errors, over their usual size
ABSURD_FROM, MOST_GAIN = 10.0, 0.75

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


@compiled()
def at_level(rules: Rules, level: Any, usual: Any) -> Any:
    """What the profile's `usual` becomes at a level."""
    return usual * level if rules.proportional else usual + level


@compiled()
def span(rules: Rules, habit: Any, expected: float) -> Any:
    """The change of a reading that is one unit of residual."""
    return habit["unit"] * (max(expected, 0.0) + habit["cushion"] if rules.proportional else 1.0)


@compiled()
def standing(rules: Rules, habit: Any, level: float, value: float) -> Any:
    """How far a value is from the sensor's typical one."""
    centre = at_level(rules, level, habit["centre"])
    return (value - centre) / span(rules, habit, (value + centre) / 2)


@compiled()
def _distance(rules: Rules, habit: Any, value: float, expected: float) -> Any:
    """1 is just wild. A tenth of the expectation is as far as ten times it."""
    return abs(value - expected) / (span(rules, habit, min(value, expected)) * rules.wild)


@compiled()
def _guess(rules: Rules, habit: Any, watch: Any, step: int, base: float) -> Any:
    """A rough forecast from the sensor's own readings."""
    kept = rules.medium / (rules.medium + (step - watch["step"] - 1))
    return base + span(rules, habit, base) * watch["means"][1] * kept


@compiled()
def judge(rules: Rules, habit: Any, watch: Any, step: int, value: float, usual: float) -> None:
    """Set the guard's verdict on a reading."""
    base = at_level(rules, watch["level"], usual)
    guess = _guess(rules, habit, watch, step, base)
    off = _distance(rules, habit, value, guess)
    repeated = watch["verdict"] != UNHEARD and value == watch["last"]
    at_bound = value == rules.floor or value == rules.ceiling
    weight = habit["repeat"]
    if at_bound:  # Zeros at night are no evidence.
        far = max(base, 0.0) + habit["cushion"] if rules.proportional else 3 * habit["unit"]
        weight = habit["repeat_at_bound"] * min(abs(value - base) / far, 1.0)
    evidence = min(watch["evidence"] + int(weight * PROOF + 0.5), PROOF) if repeated else 0
    absurd, side = off > ABSURD_FROM and not at_bound, 1 if value > guess else -1
    wilds = max(watch["wilds"] * side, 0)
    if off <= 1:
        verdict, wilds = BELIEVED, 0
    elif _distance(rules, habit, value, usual) < 0.5:  # back to normal
        verdict, wilds = SURGE, 0
    elif repeated and wilds > 0:
        verdict, evidence = ABSURD, 0 if absurd else PROOF
    else:
        wilds = min(wilds + 1, 4)
        verdict = SURGE if wilds >= (4 if absurd else 2) else ABSURD if absurd else WILD
    watch["verdict"] = STUCK if evidence == PROOF else verdict
    watch["last"], watch["evidence"], watch["wilds"] = value, evidence, wilds * side


@compiled()
def follow(
    rules: Rules, habit: Any, watch: Any, step: int, shape_bin: int, value: float, usual: float
) -> Any:
    """Take a believed reading into the trail. Returns its surprise."""
    level, means = watch["level"], watch["means"]
    base = at_level(rules, level, usual)
    width, surprise = span(rules, habit, base), value - _guess(rules, habit, watch, step, base)
    reach = habit["unit"] * (base if rules.proportional else 1.0)
    variance = habit["noise"] * (base + habit["cushion"] / 64) + habit["swing"] * reach**2
    watch["error"] += (min(surprise**2 / variance, MOST_ERROR) - watch["error"]) / ERROR_MEMORY

    residual, surge = (value - base) / width, watch["verdict"] == SURGE
    gap = min(step - watch["step"], rules.medium) if watch["step"] >= 0 else rules.medium
    for k, memory in enumerate((0.0, rules.quick, rules.medium, rules.slow)):
        means[k] += (residual - means[k]) * (1.0 if surge else gap / (gap + memory))

    # The level moves slowly while the means are ordinary, and fast once they are not.
    strain = (means[3] / habit["band"]) ** 4
    gain = 1.0 if surge else min(1 / rules.level_memory + strain / rules.slow, MOST_GAIN)
    move = gain * means[1] * width
    if rules.proportional:  # A crowd at night says little about the day.
        steady = level * habit["centre"]
        steady = min(steady, habit["cushion"]) if surge and move < 0 else steady
        level *= max(1 + move / (base + steady + habit["cushion"]), 1 / 1024)
    else:
        level += move
    moved = at_level(rules, level, usual)
    for k in range(SCALES):
        rebased = (means[k] * width + (base - moved)) / span(rules, habit, moved)
        means[k] = min(max(rebased, -2 * rules.wild), 2 * rules.wild)
    odd = min(max(means[0] - means[2], -3 * habit["band"]), 3 * habit["band"])
    watch["shape"][shape_bin] += (odd - watch["shape"][shape_bin]) * rules.shape_gain
    watch["level"], watch["step"] = level, step
    stood = standing(rules, habit, level, value)
    watch["change"], watch["standing"] = (stood - watch["standing"]) * (gap == 1), stood
    return surprise


@compiled()
def trust(rules: Rules, habit: Any, watch: Any) -> Any:
    """The weight, from 0 to 1, that other sensors' forecasts give this one."""
    if watch["step"] < 0 or watch["verdict"] > SURGE:
        return 0.0
    strain = (watch["means"][3] / habit["band"]) ** 4 + (watch["error"] / rules.rare_error) ** 4
    return 1 / (1 + strain) ** 2
