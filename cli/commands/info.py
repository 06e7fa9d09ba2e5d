"""`kriglet info` and `report`: describe a model or an export, in the terminal or as a page."""

from pathlib import Path
from typing import Any

from kriglet.cli.console import show
from kriglet.cli.families import described
from kriglet.cli.flags import device_flag, path_argument, path_flag, switch, trust_flag
from kriglet.cli.help import subcommand
from kriglet.cli.paths import refuse_overwriting
from kriglet.cli.verdict import exit_status


@subcommand(path_argument("source", "MODEL|DIR"))
def info_command(source: Path, as_json: bool) -> None:
    """Say what a model file or an exported folder holds."""
    if source.is_dir():
        from kriglet.codegen.folder import Export

        show({"folder": str(source), **Export.open(source).summary}, as_json)
    else:
        from kriglet.trainer.core.model import load_read_only

        result, headline = described(load_read_only(source), source)
        show(result, as_json, headline)


@subcommand(
    path_argument("source", "MODEL|DIR"),
    path_flag("-o --output", "FILE", "The HTML file to write.  [default: report.html]"),
    device_flag(),
    switch("--no-node", "Leave out the export and the device."),
    trust_flag(),
)
def report_command(
    source: Path, output: Path | None, no_node: bool, as_json: bool, **flags: Any
) -> int:
    """Show a model and its node in one HTML page."""
    from kriglet.cli.report import report

    output = output or Path("report.html")
    refuse_overwriting(output, source)
    result = report(source, output, node=not no_node, **flags)
    show(result, as_json)
    return exit_status(result)
