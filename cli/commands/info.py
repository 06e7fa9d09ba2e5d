"""`kriglet info`."""

from pathlib import Path

import click

from kriglet.cli.console import json_flag, show
from kriglet.cli.families import show_model
from kriglet.cli.flags import path_argument


@click.command("info", params=[path_argument("source", "MODEL|DIR"), json_flag()])
def command(source: Path, as_json: bool) -> None:
    """Say what a model file or an exported folder holds."""
    if source.is_dir():
        from kriglet.codegen.folder import Export

        show({"folder": str(source), **Export.open(source).summary}, as_json)
    else:
        from kriglet.trainer.model import load_bare

        show_model(load_bare(source), source, as_json)
