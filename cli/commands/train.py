"""`kriglet train FAMILY`."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import json_flag
from kriglet.cli.families import Family, show_model
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.reading import pop_read_options


def _parameters(_family: Family) -> list[click.Parameter]:
    output = click.Option(
        ["-o", "--output"],
        type=click.Path(dir_okay=False, path_type=Path),
        required=True,
        metavar="MODEL",
        help="The model file to write.",
    )
    return [output, json_flag()]


def _run(family: Family, output: Path, as_json: bool, **arguments: Any) -> None:
    model = family.train(pop_read_options(arguments), arguments)
    model.save(output)
    show_model(model, output, as_json)


command = FamilyGroup("train", "Fit a model to a table, and save it.", _parameters, _run)
