"""The parts of `evaluate` that counts and spacetime share: held-out forecasts, and faults."""

from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import check_range
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.network.data.places import MAX_SENSORS
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.diagnostics import fault_rows, warn_of_baselines, warn_of_coverage
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.scorecard import Scorecard, usual_horizons

WORST = 10  # sensors to list by default
TEST_SHARE = 0.3  # of the record, that is held out by default


def method_row(method: str, truth: FloatArray, mean: FloatArray, *scores: float) -> dict[str, Any]:
    """A row of the table of methods. scores: the log density and the coverage, if it has them."""
    named = zip(("log_density", "coverage"), map(float, scores), strict=False)
    return {"method": method, "rmse": rmse(truth, mean), **dict(named)}


def replayed_rows(tested: BoolArray, period: int) -> slice:
    """The rows that have `tested` cells, after a week or 100 more for the forecaster to warm up."""
    held = np.flatnonzero(tested.any(axis=1))
    return slice(max(held[0] - max(7 * period, 100), 0), held[-1] + 1)


def held_out_rows(
    network: FittedNetwork,
    whole: Schedule,
    tested: BoolArray,
    screening: Screening,
    ahead: int,
    worst: int,
) -> dict[str, Any]:
    """Scores of the `tested` cells by horizon, and `ahead` steps ahead by sensor.

    Every reading counts. If some were doubted as faults, the score of the others is given too.
    """
    check_range("--worst", worst, 0, MAX_SENSORS)
    clock, held = network.clock, np.flatnonzero(tested.any(axis=1))
    horizons = [ahead, *(steps for steps in usual_horizons(clock, len(held)) if steps != ahead)]
    rows = replayed_rows(tested, clock.period)
    part = whole.take(rows)
    forecasts = {steps: network.forecast_schedule(part.ahead(steps)) for steps in horizons}
    exposure = np.where(part.exposure > 0, part.exposure, np.nan)
    given = forecasts, part.values, network.profiled(part).profile
    card = Scorecard.of(*given, tested[rows], exposure)
    scores = card.by_horizon(clock)
    warn_of_coverage(card, clock)
    warn_of_baselines(clock, *given, tested[rows], exposure)
    if (doubted := screening.doubted[rows] & tested[rows]).any():
        others = Scorecard.of(*given, tested[rows] & ~doubted, exposure)
        for row, other in zip(scores, others.by_horizon(clock), strict=True):
            row["rmse_undoubted"] = other["rmse"]
    faults = fault_rows(screening.faults, network.sensors, clock)
    return {
        "faulty_sensors": len({row["sensor"] for row in faults}),
        "forecasts": sorted(scores, key=lambda row: row["steps"]),
        "worst_sensors": card.by_sensor(network.sensors)[:worst],
        "faults": faults[:worst],
    }
