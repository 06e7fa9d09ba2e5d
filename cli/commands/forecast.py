"""`kriglet forecast`: forecast a network's readings, by a model or a device."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families.network import column_flags, exposure_flag
from kriglet.cli.flags import device_flag, flag, path_argument, path_flag
from kriglet.cli.help import Section, subcommand
from kriglet.cli.paths import check_device, check_output, refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError


@subcommand(
    path_argument("source", "MODEL|DIR"),
    click.Argument(["readings"]),
    path_flag("-o --output", "FILE", "CSV or Parquet.  [default: standard output]"),
    flag(
        "--ahead",
        "N",
        "Forecast each step from the readings N steps before, and N steps past the end.",
        default=1,
    ),
    *Section.COLUMNS.of(*column_flags()),
    exposure_flag(),
    device_flag(),
    *read_flags(),
)
def command(
    source: Path,
    readings: str,
    output: Path | None,
    ahead: int,
    device: str | None,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Forecast sensors' readings from the ones before.

    Forecasts come from a counts or spacetime MODEL, or from a device that holds an exported DIR.
    """
    from kriglet.trainer.network.data.readings import ColumnRoles
    from kriglet.trainer.tables import write_table

    refuse_overwriting(output, source, readings, arguments["exposure"])
    to_file = check_output(output, as_json)
    check_device(source, device)
    options = pop_read_options(arguments)
    given = (readings, options, ColumnRoles(**arguments))
    if source.is_dir():
        from kriglet.codegen.folder import Export
        from kriglet.codegen.network.program import NetworkProgram
        from kriglet.hil.device import connect

        export = Export.open(source)
        if not isinstance(program := export.program, NetworkProgram):
            raise _no_forecasts(source, export.summary["kind"])
        history = program.reader.read(*given)
        with connect(export, device) as node:
            node.require(export)
            columns, device = program.forecast(history, ahead, node.run), node.name
    else:
        from kriglet.trainer.core.model import load
        from kriglet.trainer.network.model import NetworkModel

        if not isinstance(model := load(source), NetworkModel):
            raise _no_forecasts(source, model.kind)
        columns = model.network().forecast(*given, ahead)
    write_table(output or "-", columns)
    if to_file:
        result = {"output": str(output), "rows": len(columns["time"]), "columns": list(columns)}
        show({**result, "ahead": ahead, "device": device}, as_json)


def _no_forecasts(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} holds a {kind} model, and only counts and spacetime models forecast readings. "
        "Use `kriglet predict`."
    )
