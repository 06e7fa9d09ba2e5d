"""`kriglet train FAMILY` and `evaluate FAMILY`: fit a model and save it, or score it."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families import Family, FamilyGroup, described
from kriglet.cli.flags import flag
from kriglet.cli.help import Section

_FILE = click.Path(dir_okay=False, path_type=Path)
_OUTPUT = flag("-o --output", "MODEL", "The model file to write.", type=_FILE, required=True)


def _train(family: Family, options: Any, output: Path, as_json: bool, **arguments: Any) -> None:
    model = family.train(options, arguments)
    model.save(output)
    result, headline = described(model, output)
    show(result, as_json, headline)


train_command = FamilyGroup(
    "train", "Fit a model to a table, and save it.", lambda _: [_OUTPUT], _train
)


def _evaluate(family: Family, options: Any, as_json: bool, **arguments: Any) -> None:
    result = family.evaluate(options, arguments)
    show(result, as_json, family.judge(result))


evaluate_command = FamilyGroup(
    "evaluate",
    "Score a model on held-out data, beside simple methods.",
    lambda family: Section.SCORING.of(*family.evaluate_parameters),
    _evaluate,
)
