"""`kriglet train FAMILY`."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families import Family, described
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.flags import flag
from kriglet.cli.reading import pop_read_options


def _parameters(_family: Family) -> list[click.Parameter]:
    file = click.Path(dir_okay=False, path_type=Path)
    return [flag("-o --output", "MODEL", "The model file to write.", type=file, required=True)]


def _run(family: Family, output: Path, as_json: bool, **arguments: Any) -> None:
    model = family.train(pop_read_options(arguments), arguments)
    model.save(output)
    result, headline = described(model, output)
    show(result, as_json, headline)


command = FamilyGroup("train", "Fit a model to a table, and save it.", _parameters, _run)
