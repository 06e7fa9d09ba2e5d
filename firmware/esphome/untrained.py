"""`untrained:`, a forecaster of one sensor that starts from nothing and learns on the node.

ESPHome's Python has no kriglet, so this writes the model's bytes (the blob) itself, as laid out in
docs/internals/forecasters.md. tests/esphome/test_untrained.py compares it with the trainer's.
"""

import hashlib
import json
import math
import re
import struct
import zlib
from statistics import NormalDist
from typing import Any

_DAY, _MONDAY = 86_400, -3 * 86_400  # Steps count from the Monday before 1 January 1970.
SHORTEST_STEP = 300  # seconds. The blob has a word or three for each step of a week.
_ENGINES = {"counts": 3, "spacetime": 4}  # the blob header's code for each kind
_UNKNOWN_RATE, _UNKNOWN_SCALE, _NO_LIMIT = 128.0, 2.0**16, 2.0**100  # as the trainer has them
# Sizes and indices in the state of the online forecaster, from trainer/network/learner/layout.py.
_STATE_SIZE, _SPREADS = 315, 24  # The state ends with a variance ratio for each hour.
_VOLATILITY, _READING, _CEILING, _LONGEST_RUN, _RESTING = 13, 18, 20, 23, 24
_THRESHOLDS = (30, 34, 38)  # of the alarms for a spike, a slow departure and a new record


def model(label: str, kind: str, step: int, false_alarm_every: int) -> dict[str, Any]:
    """The model, as model.json would give it. Lengths are seconds, and the step divides a day."""
    grid = [f"{step:.9g}", "0"]
    signature = json.dumps((kind, grid, True, "as written", False, [label], 1))
    return {
        "version": 1,
        "name": "_".join(re.findall(r"[A-Za-z0-9]+", label))[:40] or "forecast",
        "kind": kind,
        "inputs": {label: {"place": False}},
        "outputs": [label],
        "learns": True,
        "trained": False,
        "step": step,
        "phase": 0,
        "zone": None,
        "constants": [1.0] if kind == "counts" else [-1e300, 1e300],
        "signatures": [zlib.crc32(signature.encode()) or 1],
        "blob": _blob(kind, step, false_alarm_every / step),
    }


def _blob(kind: str, step: int, alarm_steps: float) -> bytes:
    """Header, 32-bit words and CRC-32, for a model with `alarm_steps` between false alarms."""
    period, is_counts = _DAY // step, kind == "counts"
    # Words 0 to 13: a week of 7 days; one sensor, served, link, factor and part; and no holidays.
    clock = [_MONDAY, _MONDAY >> 32, step, period, 7, 1, 1, 1, 1, 1, 0, 6, _real(1), 0]
    if is_counts:  # Words 14 to 18 are each kind's own. `tables` holds a flat weekly profile.
        own = [5, *map(_real, (1e-5, 1, 1, 1e-3))]
        tables = [_UNKNOWN_RATE] * (7 * period)
    else:
        own = [6, 0, 0, 0, 0]
        tables = [value for value in (0, 1e6 * _UNKNOWN_SCALE, 0) for _ in range(7 * period)]
    idle_filter = [*[_real(1)] * period, 0, 0, 0]  # the Kalman filter's words
    learner = [*map(_real, _learner(period, 1 if is_counts else 1e-6, alarm_steps))]
    learner += [0b1100000, int(is_counts), 0, 0, 0]  # weekend; sqrt scale; no inputs or training
    words = [*clock, *own, *idle_filter, _real(1), *map(_real, tables), *learner, len(learner) + 1]
    body = struct.pack(f"<{len(words)}I", *(word & 0xFFFFFFFF for word in words))
    digest = hashlib.sha256(struct.pack("<I", _ENGINES[kind]) + body).digest()
    model_id = int.from_bytes(digest[:8], "big")
    data = struct.pack("<4sHHIQ", b"KRGL", 3, _ENGINES[kind], len(words) + 6, model_id) + body
    return data + struct.pack("<I", zlib.crc32(data))


def _learner(period: int, scale: float, alarm_steps: float) -> list[float]:
    """The constants and the first state of `Learners.untrained`, in trainer/network/learner."""
    # Origin, scale, 1/ν of the Student-t, thresholds' decay, two for training; then three rates.
    constants = [0, scale, 1 / 16, math.log(1.125) / (3 * alarm_steps), 0, 0]
    constants += [
        1 / period,
        min(period, 24) / period if period > 1 else 1 / 7,
        1 / max(2 * period, 48),
    ]
    state = [0.0] * (_STATE_SIZE - _SPREADS) + [1.0] * _SPREADS
    state[_VOLATILITY] = 1
    state[_READING] = state[_CEILING] = state[_RESTING] = _NO_LIMIT
    state[_LONGEST_RUN] = max(period, 24) / 2
    normal = -NormalDist().inv_cdf(min(1 / (6 * alarm_steps), 0.1))  # two tails of three alarms
    margin = 0.04 * math.sqrt(alarm_steps / (30 * max(period, 24)))
    for at, threshold in zip(_THRESHOLDS, (normal, 0.75 * normal, margin), strict=True):
        state[at] = threshold
    return constants + state


def _real(value: float) -> int:
    """A `kg_real` word: a signed mantissa of 24 bits, then a signed exponent of 8."""
    exponent = math.frexp(value)[1] - 23
    mantissa = min(round(math.ldexp(value, -exponent)), (1 << 23) - 1)
    return mantissa << 8 | exponent & 0xFF if value else 0
