"""`kriglet forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import show
from kriglet.cli.families.network import column_flags, exposure_flag
from kriglet.cli.family_group import check_device, check_output, refuse_overwriting_input
from kriglet.cli.flags import device_flag, flag, path_argument, path_flag
from kriglet.cli.help import Section, subcommand
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError

if TYPE_CHECKING:
    from kriglet.trainer.core.model import Columns
    from kriglet.trainer.network.data.readings import ColumnRoles
    from kriglet.trainer.tables import ReadOptions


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

    inputs = {"source": source, "readings": readings, "exposure": arguments["exposure"]}
    refuse_overwriting_input({**inputs, "output": output})
    to_file = check_output(output, as_json)
    check_device(source, device)
    options = pop_read_options(arguments)
    given = (readings, options, ColumnRoles(**arguments))
    if source.is_dir():
        columns, device = _from_device(source, given, ahead, device)
    else:
        columns = _from_model(source, given, ahead)
    write_table(output or "-", columns)
    if to_file:
        result = {"output": str(output), "rows": len(columns["time"]), "columns": list(columns)}
        show({**result, "ahead": ahead, "device": device}, as_json)


def _from_model(
    path: Path, given: tuple[str, "ReadOptions", "ColumnRoles"], ahead: int
) -> "Columns":
    from kriglet.trainer.core.model import load
    from kriglet.trainer.network.model import NetworkModel

    model = load(path)
    if not isinstance(model, NetworkModel):
        raise _no_forecasts(path, model.kind)
    return model.network().forecast(*given, ahead)


def _from_device(
    folder: Path, given: tuple[str, "ReadOptions", "ColumnRoles"], ahead: int, name: str | None
) -> tuple["Columns", str]:
    from kriglet.codegen.folder import Export
    from kriglet.codegen.network.program import NetworkProgram
    from kriglet.hil.device import connect

    export = Export.open(folder)
    program = export.program
    if not isinstance(program, NetworkProgram):
        raise _no_forecasts(folder, export.summary["kind"])
    readings = program.reader.read(*given)
    with connect(export, name) as device:
        device.require(export)
        return program.forecast(readings, ahead, device.run), device.name


def _no_forecasts(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} holds a {kind} model, and only counts and spacetime models forecast readings. "
        "Use `kriglet predict`."
    )
