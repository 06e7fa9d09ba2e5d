"""`counts`: forecasts of counts at sensors or on routes."""

from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.families import Arguments, Family
from kriglet.cli.families.network import exposure_flag, network_parameters, prepare, worst_flag
from kriglet.cli.flags import flag

if TYPE_CHECKING:
    from kriglet.trainer.model import Model
    from kriglet.trainer.tables import ReadOptions


def _train(options: "ReadOptions", arguments: Arguments) -> "Model":
    from kriglet.trainer.counts import CountModel

    model, given = prepare(CountModel, options, arguments)
    fitted: CountModel = model._fit(*given)
    return fitted


def _evaluate(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    from kriglet.trainer.counts import CountModel
    from kriglet.trainer.counts.evaluation import evaluate

    model, given = prepare(CountModel, options, arguments)
    return evaluate(model, *given, arguments["test_days"], arguments["ahead"], arguments["worst"])


COUNTS = Family(
    "Counts at sensors or on routes: a Poisson log-normal model that forecasts the next.",
    [
        *network_parameters(),
        exposure_flag(),
        flag(
            "--absent-zero", None, "A count that the table lacks is 0, not unknown.", is_flag=True
        ),
        flag(
            "--method",
            None,
            "Laplace EM, or the slower Monte Carlo EM.  [default: laplace]",
            type=click.Choice(["laplace", "mcem"]),
        ),
        flag("--iterations", "N", "Steps of EM.  [default: 6]", type=int),
        flag("--samples", "N", "Draws in each step of Monte Carlo EM.  [default: 100]", type=int),
        flag("--cluster-size", "N", "The most sensors in a cluster.  [default: 32]", type=int),
        flag("--rank", "N", "Basis functions of the day, 0 to 3.  [default: to suit]", type=int),
    ],
    _train,
    _evaluate,
    [
        flag("--test-days", "N", "The last days, to forecast.  [default: 30 % of all]", type=int),
        flag("--ahead", "N", "Steps ahead to forecast.", type=int, default=1),
        worst_flag(),
    ],
)
