"""`kriglet export`: turn a model into C."""

from pathlib import Path
from typing import Any

from kriglet.cli.console import show
from kriglet.cli.flags import export_flags, path_argument, path_flag, pop_flags
from kriglet.cli.help import subcommand
from kriglet.cli.reading import pop_read_options, read_flags


@subcommand(
    path_argument("model", "MODEL"),
    path_flag("-o --output", "DIR", "The folder to write.", required=True),
    *export_flags(),
    *read_flags(),
)
def command(model: Path, output: Path, as_json: bool, **settings: Any) -> None:
    """Turn a model into C and a project for a board."""
    from kriglet.codegen.export import export
    from kriglet.codegen.fleet import is_table

    options = pop_flags(settings, read_flags())
    if is_table(settings["nodes"]):
        from kriglet.trainer.tables import read_table

        settings["nodes"] = read_table(settings["nodes"], pop_read_options(options))
    show({"folder": str(output), **export(model, output, **settings).summary}, as_json)
