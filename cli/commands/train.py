"""`kriglet train FAMILY`: fit a model and save it."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families import Family, described
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.flags import flag

_FILE = click.Path(dir_okay=False, path_type=Path)
_OUTPUT = flag("-o --output", "MODEL", "The model file to write.", type=_FILE, required=True)


def _run(family: Family, options: Any, output: Path, as_json: bool, **arguments: Any) -> None:
    model = family.train(options, arguments)
    model.save(output)
    result, headline = described(model, output)
    show(result, as_json, headline)


command = FamilyGroup("train", "Fit a model to a table, and save it.", lambda _: [_OUTPUT], _run)
