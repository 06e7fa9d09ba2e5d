"""`spacetime`: readings in gaps and at unmeasured places."""

from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.families import Arguments, Family
from kriglet.cli.families.network import network_parameters, prepare, worst_flag
from kriglet.cli.flags import flag

if TYPE_CHECKING:
    from kriglet.trainer.model import Model
    from kriglet.trainer.tables import ReadOptions


def _rule_or_number(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
    try:
        return text and float(text)
    except ValueError:
        return text


def _train(options: "ReadOptions", arguments: Arguments) -> "Model":
    from kriglet.trainer.spacetime import SpaceTimeModel

    model, given = prepare(SpaceTimeModel, options, arguments)
    fitted: SpaceTimeModel = model._fit(*given)
    return fitted


def _evaluate(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    from kriglet.trainer.spacetime import SpaceTimeModel
    from kriglet.trainer.spacetime.evaluation import evaluate

    model, given = prepare(SpaceTimeModel, options, arguments)
    return evaluate(model, *given, arguments["folds"], arguments["gap"], arguments["worst"])


SPACETIME = Family(
    "Readings of a sensor network over time: fills gaps, and estimates unmeasured places.",
    [
        *network_parameters(),
        flag(
            "--method",
            None,
            "The separable GP, or the paper's GP for each step and sensor.  "
            "[default: auto, whichever validates better]",
            type=click.Choice(["auto", "separable", "paper"]),
        ),
        flag(
            "--common-noise",
            "RULE|V",
            "The paper's a_c: validation, likelihood or a variance.  [default: validation]",
            callback=_rule_or_number,
        ),
    ],
    _train,
    _evaluate,
    [
        flag("--folds", "K", "Folds of held-out sensors.", type=int, default=5),
        flag("--gap", "N", "Steps in each held-out gap.  [default: a quarter of a day]", type=int),
        worst_flag(),
    ],
)
