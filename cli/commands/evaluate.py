"""`kriglet evaluate FAMILY`: score a model on held-out data."""

from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families import Family
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.help import Section


def _parameters(family: Family) -> list[click.Parameter]:
    return Section.SCORING.of(*family.evaluate_parameters)


def _run(family: Family, options: Any, as_json: bool, **arguments: Any) -> None:
    result = family.evaluate(options, arguments)
    show(result, as_json, family.judge(result))


command = FamilyGroup(
    "evaluate", "Score a model on held-out data, beside simple methods.", _parameters, _run
)
