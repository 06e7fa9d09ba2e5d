"""`kriglet report`."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.family_group import refuse_overwriting_input
from kriglet.cli.flags import device_flag, flag, path_argument, path_flag, trust_flag
from kriglet.cli.help import subcommand
from kriglet.trainer.core.text import printable


@subcommand(
    path_argument("source", "MODEL|DIR"),
    path_flag("-o --output", "FILE", "The HTML file to write.  [default: report.html]"),
    device_flag(),
    flag("--no-node", None, "Leave out the export and the device.", is_flag=True),
    trust_flag(),
)
def command(source: Path, output: Path | None, no_node: bool, as_json: bool, **flags: Any) -> int:
    """Show a model and its node in one HTML page."""
    from kriglet.cli.report import report

    output = output or Path("report.html")
    refuse_overwriting_input({"source": source, "output": output})
    result = report(source, output, node=not no_node, **flags)
    show(result, as_json)
    for failure in result["failures"]:
        click.echo(f"failed: {printable(failure)}", err=True)
    return 1 if result["passed"] is False else 0
