"""The arguments of `spacetime`, which estimates readings in gaps and at unmeasured places."""

from typing import Any

import click

from kriglet.cli.families import Family, network
from kriglet.cli.flags import choice_flag, flag, folds_flag, former_flag
from kriglet.cli.headlines import Result, first_method
from kriglet.cli.help import Section


def _rule_or_number(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
    try:
        return text and float(text)
    except ValueError:
        return text


def _judge(result: Result) -> list[str]:
    lines = network.describe_forecasts(result)
    for task, where in (("sensors", "At a place with no sensor"), ("gaps", "In a gap")):
        if rows := [row for row in result["methods"] if row["held_out"] == task]:
            lines += first_method(f'{where}, "{rows[0]["method"]}" is', rows)
    return lines


SPACETIME = Family(
    "SpaceTimeModel",
    """Fill in and forecast the readings of a sensor network.

    READINGS has a time and a column for each sensor, or else a time, a sensor and a reading. The
    model also estimates places that have no sensor.
    """,
    [
        *network.parameters(),
        network.forecaster_flag(),
        *Section.PAPERS.of(
            choice_flag(
                "--method",
                "auto separable paper",
                "The separable GP, or the paper's GP for each step and sensor.  "
                "[default: auto, whichever validates better]",
            ),
            flag(
                "--common-noise-std",
                "RULE|STD",
                "The root of the paper's a_c, or what chooses it: validation or likelihood.  "
                "[default: validation]",
                callback=_rule_or_number,
            ),
        ),
        former_flag("--common-noise", callback=_rule_or_number),
    ],
    [
        folds_flag("sensors"),
        flag("--gap", "N", "Steps in each held-out gap.  [default: a quarter of a day]", type=int),
        network.worst_flag(),
    ],
    network.describe,
    _judge,
)
