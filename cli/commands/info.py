"""`kriglet info`: describe a model or an export."""

from pathlib import Path

from kriglet.cli.console import show
from kriglet.cli.families import described
from kriglet.cli.flags import path_argument
from kriglet.cli.help import subcommand


@subcommand(path_argument("source", "MODEL|DIR"))
def command(source: Path, as_json: bool) -> None:
    """Say what a model file or an exported folder holds."""
    if source.is_dir():
        from kriglet.codegen.folder import Export

        show({"folder": str(source), **Export.open(source).summary}, as_json)
    else:
        from kriglet.trainer.core.model import load_read_only

        result, headline = described(load_read_only(source), source)
        show(result, as_json, headline)
