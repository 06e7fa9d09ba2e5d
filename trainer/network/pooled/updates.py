"""How one reading changes a watch, and the loop over a table. kg_watch_observe.c is the same in
integers. These share a file because numba renews its cache only when a function's own file changes.
"""

from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.network.pooled.watch import (
    ABSURD,
    BELIEVED,
    PROOF,
    SCALES,
    STUCK,
    SURGE,
    UNHEARD,
    WILD,
    Rules,
)

_ERROR_MEMORY, _MOST_ERROR = 12.0, 100.0  # steps; squared errors, over their usual size
_ABSURD_FROM, _MOST_GAIN = 10.0, 0.75
_ABSENT_WEIGHT = 0.1  # Neighbours whose weights add up to this count half.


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
    absurd, side = off > _ABSURD_FROM and not at_bound, 1 if value > guess else -1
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
    if evidence == PROOF:  # The first readings of the spell were believed.
        watch["means"][:], watch["standing"], watch["change"] = 0.0, 0.0, 0.0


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
    watch["error"] += (min(surprise**2 / variance, _MOST_ERROR) - watch["error"]) / _ERROR_MEMORY

    residual, surge = (value - base) / width, watch["verdict"] == SURGE
    gap = min(step - watch["step"], rules.medium) if watch["step"] >= 0 else rules.medium
    for k, memory in enumerate((0.0, rules.quick, rules.medium, rules.slow)):
        means[k] += (residual - means[k]) * (1.0 if surge else gap / (gap + memory))

    # The level moves slowly while the means are ordinary, and fast once they are not.
    strain = (means[3] / habit["band"]) ** 4
    gain = 1.0 if surge else min(1 / rules.level_memory + strain / rules.slow, _MOST_GAIN)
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


@compiled()
def take_rows(
    rules: Rules,
    habits: Any,
    watches: Any,
    values: FloatArray,
    usual: FloatArray,
    bins: IntArray,
    verdicts: Any,
    figures: Any,
    followed: bool,
    row: int,
    latest: IntArray,
    rows: IntArray,
    sensors: IntArray,
    links: IntArray,
    weights: FloatArray,
    views: Any,
) -> int:
    """Take the readings from `row` on, and fill in each ask's view. Returns the next row."""
    for ask in range(len(rows)):
        while row <= latest[ask]:
            for j in range(len(watches)):
                value, expected, watch = values[row, j], usual[row, j], watches[j]
                if np.isnan(value) or (rules.proportional and not expected > 0):
                    continue
                judge(rules, habits[j], watch, row, value, expected)
                verdicts[row, j] = watch["verdict"]
                if followed and watch["verdict"] <= SURGE:
                    miss = follow(rules, habits[j], watch, row, bins[row], value, expected)
                    means = watch["means"]
                    kept = (
                        watch["level"],
                        watch["error"],
                        miss,
                        means[0],
                        means[1],
                        means[2],
                        means[3],
                    )
                    for k in range(len(figures)):
                        figures[k, row, j] = kept[k]
            row += 1
        j, view = sensors[ask], views[ask]
        own = watches[j]
        view["verdict"], view["step"], view["last"] = own["verdict"], own["step"], own["last"]
        view["level"], view["error"] = own["level"], own["error"]
        view["standing"], view["change"] = own["standing"], own["change"]
        view["then"], view["now"] = (
            own["shape"][bins[rows[ask]]],
            own["shape"][bins[max(own["step"], 0)]],
        )
        for k in range(SCALES):
            view["means"][k] = own["means"][k]
        _gather(rules, habits, watches, links[j], weights[j], view)
    return row


@compiled()
def _gather(
    rules: Rules, habits: Any, watches: Any, links: IntArray, weights: FloatArray, view: Any
) -> None:
    newest = view["step"]
    for j in links:
        if j >= 0:
            newest = max(newest, watches[j]["step"])
    view["newest"], present, others = newest, view["present"], view["others"]
    for link, j in enumerate(links):
        if j >= 0:
            watch = watches[j]
            heed = trust(rules, habits[j], watch) / (1.0 + newest - watch["step"]) ** 2
            for group in range(2):
                weight = heed * weights[link, group]
                present[group] += weight
                others[group, 3] += weight * watch["standing"]
                for k in range(3):
                    others[group, k] += weight * watch["means"][k]
    for group in range(2):
        total = present[group] + _ABSENT_WEIGHT
        present[group] /= total
        for k in range(4):
            others[group, k] /= total
