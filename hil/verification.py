"""`verify`: check a device against the trained model and against a Python copy of its C.

outcomes.py compares bits, faithfulness.py measures the loss, and typed.py checks the exported C.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from kriglet.codegen.folder import Export
from kriglet.codegen.loss import MAX_LOSS_PERCENT
from kriglet.hil.baseline import DEFAULT_TOLERANCE, compare, read_baseline
from kriglet.hil.device import Device, connect
from kriglet.hil.faithfulness import LossCheck
from kriglet.hil.fleet import Fleet
from kriglet.hil.fleet_verification import verify_fleet
from kriglet.hil.outcomes import Verification, verify_node
from kriglet.hil.typed import judge_code
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.tables import Source, read_table

DEFAULT_QUERIES, MAX_QUERIES = 10_000, 5_000_000  # All calls and answers are held in memory.


def verify(
    export: Export | PathLike,
    device: Device | Fleet | str | None = None,
    *,
    queries: int = DEFAULT_QUERIES,
    data: Source | None = None,
    seed: int = 0,
    baseline: PathLike | Mapping[str, Any] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_loss: float = MAX_LOSS_PERCENT,
    trust_code: bool = False,
) -> Verification:
    """Check a device against the trained model, and against the integer reference bit for bit.

    Parameters
    ----------
    export : path, or the result of `kriglet.export`
    device : str, or what `connect` yields, optional
        As for `connect`.
    queries : int
        About how many queries to send.
    data : path, data frame or dict, optional
        Rows to send too. If they have the target, both real errors are measured.
    seed : int
        Of the queries.
    baseline : path or dict, optional
        An earlier run's summary, or its JSON file.
    tolerance : float
        The per cent by which an error, size or cost may grow over the baseline's.
    max_loss : float
        The per cent by which the device's error may exceed the trained model's.
    trust_code : bool
        Compile and run the folder's own C. Without it, C that was edited fails the run.

    Returns
    -------
    Verification
        With `passed`, and the `summary` that `kriglet verify --json` prints.

    Raises
    ------
    CheckError
        If the device holds another model. In a fleet, that is only a failure in the result.

    Examples
    --------
    >>> model = kriglet.GaussianProcess(noise_std=0.1).fit([[0], [1], [2], [3]], [1, 2.1, 2.9, 4])
    >>> kriglet.verify(kriglet.export(model, "node", flash="4K"), "host", queries=100).passed
    True
    """
    if not 1 <= queries <= MAX_QUERIES:
        raise InputError(f"the number of queries must be from 1 to {MAX_QUERIES:,}.")
    if not tolerance >= 0:
        raise InputError("the tolerance is a percentage of 0 or more.")
    if not 0 <= max_loss < float("inf"):
        raise InputError("the largest loss is a percentage of 0 or more, such as 50.")
    earlier = None if baseline is None else read_baseline(baseline)
    export, table = Export.open(export), None if data is None else read_table(data)
    checks = export.program.checks(queries, seed, table)
    loss_check = LossCheck(export, queries, seed, table, max_loss)
    with ExitStack() as stack:
        if not isinstance(device, Device | Fleet):
            device = stack.enter_context(connect(export, device, trust_code=trust_code))
        if isinstance(device, Fleet):
            result = verify_fleet(export, device, checks, seed)
        else:
            result = verify_node(export, device, checks, seed)
        is_down = any("error" in node for node in result.summary.get("nodes", ()))
        summary = loss_check.judge(result.summary, None if is_down else device.run)
    result = judge_code(export, replace(result, summary=summary), seed, trust_code)
    if earlier is None:
        return result
    return replace(result, summary=compare(result.summary, earlier, tolerance))
