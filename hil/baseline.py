"""Compare a run of `verify` with an earlier one, and fail an error, size or cost that has grown."""

import json
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike

logger = logging.getLogger(__name__)

RESULT_VERSION = 1  # of what `verify --json` prints
DEFAULT_TOLERANCE = 5.0  # per cent
_MOST_BYTES = 16 << 20  # of a baseline file, far above any real one
# In each, more is worse. Costs compare only on the same "port": host, qemu, arduino and so on.
_OF_THE_MODEL = re.compile(r"loss|max_error|bound|blob_bytes")
COSTS = re.compile(r"(max_)?(instructions|microseconds)_\w+")


def read_baseline(source: PathLike | Mapping[str, Any]) -> Mapping[str, Any]:
    """What `verify --json` printed, from a file, or a verification's summary as it is."""
    name, result = "the baseline", source
    if not isinstance(source, Mapping):
        try:
            with Path(name := str(source)).open("rb") as file:
                result = json.loads(file.read(_MOST_BYTES))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}.") from error
        except (ValueError, RecursionError):
            result = {}
    needed = ("version", "blob_bytes")
    if not isinstance(result, Mapping) or not all(_is_number(result.get(key)) for key in needed):
        raise InputError(
            f"{name} is not a result of verify. Make one with `kriglet verify DIR --json > FILE`."
        )
    if result["version"] > RESULT_VERSION:
        raise InputError(f"{name} has version {result['version']}. Upgrade kriglet to read it.")
    return result


def compare(
    summary: Mapping[str, Any], baseline: Mapping[str, Any], tolerance: float
) -> dict[str, Any]:
    """The summary with a row for each measure; growth past `tolerance` per cent fails it."""
    same_port = summary["port"] == baseline.get("port")
    if not same_port:
        logger.warning("The baseline ran on another kind of device, so costs are not compared.")
    if summary["seed"] != baseline.get("seed") or _measured(summary) != _measured(baseline):
        logger.warning("The baseline sent other queries, so its max error may differ by chance.")
    rows, regressions = [], []
    for key, now in summary.items():
        wanted = _OF_THE_MODEL.fullmatch(key) or (same_port and COSTS.fullmatch(key))
        before: Any = baseline.get(key)
        if not (wanted and _is_number(now) and _is_number(before)):
            continue
        base = 1 if key == "loss" else 0  # The node's error is 1 + loss times the model's.
        regressed = base + now > (base + before) * (1 + tolerance / 100)
        change = round(100 * ((base + now) / (base + before) - 1), 1) if base + before else None
        row = {"measure": key, "before": before, "now": now, "change_percent": change}
        rows.append(row | {"regressed": regressed})
        if regressed:
            rise = f"from {before:,.7g} to {now:,.7g}"
            regressions.append(f"{key} rose {rise}, by more than {tolerance:g} %")
    return {
        **summary,
        "passed": summary["passed"] and not regressions,
        "failures": [*summary["failures"], *regressions],
        "baseline": rows,
        "regressions": regressions,
    }


def _measured(result: Mapping[str, Any]) -> list[Any]:
    """How many queries each check with a `max_error` sent. Releases differ in the other checks."""
    checks = result.get("checks")
    rows = [row for row in checks if isinstance(row, Mapping)] if isinstance(checks, list) else []
    return [row.get("queries") for row in rows if row.get("max_error")]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
