"""`verify`'s check of the loss: how much larger the device's error is than the trained model's."""

import logging
from functools import partial
from typing import Any

from kriglet.codegen.folder import TRAINED, Export
from kriglet.codegen.loss import Comparison, loss_on_rows
from kriglet.codegen.program import Run
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Model, load_read_only
from kriglet.trainer.core.text import percent
from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)

# However few queries were asked for, the loss rests on enough to be steady.
_FEWEST_QUERIES, _MOST_QUERIES = 1000, 4000
_REAL_SHARE = 0.3  # the share of --max-loss allowed where the error is measured on true values


class LossCheck:
    """The loss on typical queries and on the user's rows, drawn before any device starts."""

    def __init__(
        self, export: Export, queries: int, seed: int, table: Table | None, max_loss: float
    ) -> None:
        """max_loss: the most that passes, in per cent."""
        self._program, self._max_loss = export.program, max_loss
        self._outputs = list(export.summary.get("outputs", ()))
        model, count = _trained_model(export), min(max(queries, _FEWEST_QUERIES), _MOST_QUERIES)
        trial = partial(self._program.trial, model, count, seed)
        self._typical = None if model is None else trial()
        self._rows = None if model is None or table is None else trial(table)

    def judge(self, summary: dict[str, Any], run: Run | None) -> dict[str, Any]:
        """`summary` with the loss and its failures added. `run` asks the device, or is None."""
        typical, rows = (
            trial.compare(run(trial.calls)) if trial and run else Comparison(None, 0)
            for trial in (self._typical, self._rows)
        )
        failures = []
        if typical.loss is not None and 100 * typical.loss > self._max_loss:
            failures.append(
                f"loss: {typical.excess_text()}, and --max-loss is {self._max_loss:g} %. "
                + self._program.remedy()
            )
        is_real = "device_rmse" in rows.details
        most = self._max_loss * (_REAL_SHARE if is_real else 1)
        if 100 * (excess := loss_on_rows(rows, typical) or 0) > most:
            failures.append(
                f"loss: on your rows, the node's error is at least {percent(excess)} larger than "
                f"the trained model's, and --max-loss allows {most:g} % there. If `predict` marks "
                f"them as outside, train on such rows too. Otherwise: {self._program.remedy()}"
            )
        pooled = {"pooled": self._outputs} if is_real and len(self._outputs) > 1 else {}
        head = {
            "version": summary["version"],
            "passed": summary["passed"] and not failures,
            "loss": typical.loss,
            "max_loss": self._max_loss / 100,
            "comparison": typical.figures(),
            **({"data": {"loss": rows.loss, **rows.figures(), **pooled}} if self._rows else {}),
        }
        return {**head, **summary, **head, "failures": [*failures, *summary["failures"]]}


def _trained_model(export: Export) -> Model | None:
    """The trained model in the folder, or in its fleet's; None, with a warning, if missing."""
    is_node = "node" in export.summary
    path = (export.path.resolve().parent if is_node else export.path) / TRAINED
    if not path.is_file():
        logger.warning(
            "%s is missing, so the device cannot be compared with the trained model. Export the "
            "model again to check that too.",
            path,
        )
        return None
    model = load_read_only(path)
    if model.kind != export.summary["kind"]:
        raise InputError(f"{export.path} mixes files of two models. Export the model again.")
    return model
