"""Updates a sensor's state with one reading, for the pooled forecaster; and loops over a table.

`classify` accepts the reading, or calls it an outlier or stuck. `track` updates the level and the
running means of the residual. `p` is the sensor's PARAMS (layout.py), and `profile` its usual
reading at that time. The innovation is the reading less a rough forecast from its own past.

kg_pooled_observe.c is the same in integers. The compiled functions share a file because numba
renews its cache only when a function's own file changes.
"""

from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.network.pooled import layout as at
from kriglet.trainer.network.pooled.layout import LAST, MEDIUM, QUICK, SLOW, STUCK_EVIDENCE, Rules

ERROR_MEMORY, MAX_ERROR = 12.0, 100.0  # steps; and the most that one reading counts for in it
FAR_FROM = 10.0  # outlier thresholds, from which a run must be 4 long to be confirmed, not 2
MAX_GAIN = 0.75  # of the level, unless a jump is confirmed
ABSENT_WEIGHT = 0.1  # Neighbours whose weights add up to this count half.


@compiled()
def at_level(rules: Rules, level: Any, profile: Any) -> Any:
    """The baseline: the profile at the sensor's level."""
    return profile * level if rules.proportional else profile + level


@compiled()
def residual_unit(rules: Rules, p: Any, expected: float) -> Any:
    return p["scale"] * (max(expected, 0.0) + p["count_offset"] if rules.proportional else 1.0)


@compiled()
def _outlier_ratio(rules: Rules, p: Any, value: float, expected: float) -> Any:
    """The error over the outlier threshold; symmetric in the value and its forecast."""
    unit = residual_unit(rules, p, min(value, expected))
    return abs(value - expected) / (unit * rules.outlier_threshold)


@compiled()
def _rough_forecast(rules: Rules, p: Any, state: Any, step: int, baseline: float) -> Any:
    """The baseline plus the quick mean, which fades with the steps since the last reading."""
    decay = rules.medium / (rules.medium + (step - state["step"] - 1))
    return baseline + residual_unit(rules, p, baseline) * state["means"][QUICK] * decay


@compiled()
def classify(rules: Rules, p: Any, state: Any, step: int, value: float, profile: float) -> None:
    """Update the fault state, which gives the reading's verdict.

    A run of outliers on one side confirms a change of level. Repeats of one value add evidence.
    """
    baseline = at_level(rules, state["level"], profile)
    forecast = _rough_forecast(rules, p, state, step, baseline)
    ratio = _outlier_ratio(rules, p, value, forecast)
    repeated = state["verdict"] != at.NO_READING and value == state["last"]
    at_limit, weight = value == rules.floor or value == rules.ceiling, p["repeat_evidence"]
    if at_limit:  # It counts as far as it is unexpected: zeros at night are no evidence.
        unit = max(baseline, 0.0) + p["count_offset"] if rules.proportional else 3 * p["scale"]
        weight = p["limit_evidence"] * min(abs(value - baseline) / unit, 1.0)
    evidence = state["evidence"] + int(weight * STUCK_EVIDENCE + 0.5)
    evidence = min(evidence, STUCK_EVIDENCE) if repeated else 0
    far, side = ratio > FAR_FROM and not at_limit, 1 if value > forecast else -1
    run = max(state["outlier_run"] * side, 0)
    if ratio <= 1:
        verdict, run = at.ACCEPTED, 0
    elif _outlier_ratio(rules, p, value, profile) < 0.5:  # back at the profile
        verdict, run = at.CONFIRMED, 0
    elif repeated and run > 0:  # an error code, or a stuck sensor
        verdict, evidence = at.FAR_OUTLIER, 0 if far else STUCK_EVIDENCE
    else:
        run = min(run + 1, 4)
        needed, unconfirmed = (4, at.FAR_OUTLIER) if far else (2, at.OUTLIER)
        verdict = at.CONFIRMED if run >= needed else unconfirmed
    state["last"], state["evidence"], state["outlier_run"] = value, evidence, run * side
    state["verdict"] = at.STUCK if evidence == STUCK_EVIDENCE else verdict
    if evidence == STUCK_EVIDENCE:  # The run's first readings were accepted, so forget them.
        state["means"][:], state["z_score"], state["z_change"] = 0.0, 0.0, 0.0


@compiled()
def track(
    rules: Rules, p: Any, state: Any, step: int, bin_: int, value: float, profile: float
) -> Any:
    """Update the level state with an accepted reading. Returns its innovation.

    Each mean is exponential, with the gain gap / (gap + memory) after a gap of so many steps. The
    level moves toward the quick mean, and the means are then restated about the new baseline.
    """
    level, means, offset = state["level"], state["means"], p["count_offset"]
    baseline = at_level(rules, level, profile)
    unit = residual_unit(rules, p, baseline)
    innovation = value - _rough_forecast(rules, p, state, step, baseline)
    size = p["scale"] * (baseline if rules.proportional else 1.0)
    variance = p["poisson_variance"] * (baseline + offset / 64) + p["relative_variance"] * size**2
    state["error"] += (min(innovation**2 / variance, MAX_ERROR) - state["error"]) / ERROR_MEMORY

    residual, jump = (value - baseline) / unit, state["verdict"] == at.CONFIRMED
    gap = min(step - state["step"], rules.medium) if state["step"] >= 0 else rules.medium
    for k, memory in enumerate((0.0, rules.quick, rules.medium, rules.slow)):
        means[k] += (residual - means[k]) * (1.0 if jump else gap / (gap + memory))

    # The level moves slowly while the slow mean is in its usual range, and fast once it is not.
    excess = (means[SLOW] / p["slow_range"]) ** 4
    gain = 1.0 if jump else min(1 / rules.level_memory + excess / rules.slow, MAX_GAIN)
    move = gain * means[QUICK] * unit
    if rules.proportional:  # Damped by the typical reading: a night says little about the day.
        damping = min(level * p["typical"], offset if jump and move < 0 else np.inf)
        level *= max(1 + move / (baseline + damping + offset), 1 / 1024)
    else:
        level += move
    moved, limit = at_level(rules, level, profile), 2 * rules.outlier_threshold
    for k in range(at.MEANS):
        restated = (means[k] * unit + (baseline - moved)) / residual_unit(rules, p, moved)
        means[k] = min(max(restated, -limit), limit)
    departure = min(max(means[LAST] - means[MEDIUM], -3 * p["slow_range"]), 3 * p["slow_range"])
    state["daily"][bin_] += (departure - state["daily"][bin_]) * rules.daily_gain
    state["level"], state["step"], typical = level, step, at_level(rules, level, p["typical"])
    z_score = (value - typical) / residual_unit(rules, p, (value + typical) / 2)
    state["z_change"], state["z_score"] = (z_score - state["z_score"]) * (gap == 1), z_score
    return innovation


@compiled()
def take_rows(
    rules: Rules,
    params: Any,
    states: Any,
    table: Any,
    trace: Any,
    tracks: bool,
    row: int,
    requests: Any,
    neighbours: Any,
    snapshots: Any,
) -> int:
    """Take the readings from `row` on, and fill in each request's snapshot. Returns the next row.

    table: the readings, the profile's values and each row's daily bin. The rest are replay.py's.
    """
    values, profile, bins = table
    for request, snapshot in enumerate(snapshots):
        while row <= requests.latest[request]:
            for j, state in enumerate(states):
                value, expected = values[row, j], profile[row, j]
                if np.isnan(value) or (rules.proportional and not expected > 0):
                    continue
                classify(rules, params[j], state, row, value, expected)
                trace.verdicts[row, j] = state["verdict"]
                if tracks and state["verdict"] <= at.CONFIRMED:
                    innovation = track(rules, params[j], state, row, bins[row], value, expected)
                    first = state["level"], state["error"], innovation
                    for k in range(len(trace.stats)):
                        trace.stats[k, row, j] = first[k] if k < 3 else state["means"][k - 3]
            row += 1
        j = requests.sensors[request]
        own = states[j]
        snapshot["verdict"], snapshot["step"] = own["verdict"], own["step"]
        snapshot["last"], snapshot["level"] = own["last"], own["level"]
        snapshot["z_score"], snapshot["z_change"] = own["z_score"], own["z_change"]
        snapshot["daily_target"] = own["daily"][bins[requests.rows[request]]]
        snapshot["daily_last"] = own["daily"][bins[max(own["step"], 0)]]
        snapshot["error"] = own["error"]
        for k in range(at.MEANS):
            snapshot["means"][k] = own["means"][k]
        _average(rules, params, states, neighbours.sensors[j], neighbours.weights[j], snapshot)
    return row


@compiled()
def _average(
    rules: Rules, params: Any, states: Any, links: IntArray, weights: FloatArray, snapshot: Any
) -> None:
    """Weighted means over the neighbours. One counts for less while it is erratic or silent."""
    newest = snapshot["step"]
    for j in links:
        if j >= 0:
            newest = max(newest, states[j]["step"])
    snapshot["newest"], present, others = newest, snapshot["present"], snapshot["others"]
    for link, j in enumerate(links):
        state = states[j]
        if j < 0 or state["step"] < 0 or state["verdict"] > at.CONFIRMED:
            continue
        excess = (state["means"][SLOW] / params[j]["slow_range"]) ** 4
        excess += (state["error"] / rules.rare_error) ** 4
        reliability = 1 / (1 + excess) ** 2 / (1.0 + newest - state["step"]) ** 2
        for group in range(2):
            weight = reliability * weights[link, group]
            present[group] += weight
            others[group, at.GROUP_Z] += weight * state["z_score"]
            for k in range(at.GROUP_Z):
                others[group, k] += weight * state["means"][k]
    for group in range(2):
        total = present[group] + ABSENT_WEIGHT
        present[group] /= total
        for k in range(at.GROUP_Z + 1):
            others[group, k] /= total
