"""`kriglet predict` and `forecast`: answer for a table's rows, by a model or by a device."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.families.network import column_flags, exposure_flag
from kriglet.cli.flags import device_flag, flag, path_argument, path_flag, switch
from kriglet.cli.help import Section, subcommand
from kriglet.cli.paths import check_device, check_output, refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError


@subcommand(
    path_argument("source", "MODEL|DIR"),
    click.Argument(["data"], metavar="[TABLE]", required=False),
    path_flag(
        "-o --output", "FILE", "CSV, Parquet, GeoJSON, GPX or GeoTIFF.  [default: CSV, printed]"
    ),
    flag(
        "--grid",
        "N[xM]",
        "Predict on a grid over the training area, N points along its longer side "
        "(200 if not given), in place of a table.",
        is_flag=False,
        flag_value="200",
    ),
    flag("--every", "LENGTH", "A track at regular times, such as 1h, in place of a table."),
    switch("--latent", "Leave the noise out of std."),
    flag(
        "--learn",
        "COLUMN",
        "Go through the rows in time order. Predict each, and then correct the model's drift "
        "from this column of reference readings, where it is not blank.",
    ),
    flag("--time", "COLUMN", "With --learn: the rows' dates.  [default: a column of dates]"),
    device_flag(),
    *read_flags(),
)
def predict_command(
    source: Path,
    data: str | None,
    output: Path | None,
    grid: str | None,
    every: str | None,
    latent: bool,
    learn: str | None,
    time: str | None,
    device: str | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Add predictions to a table, or make a map.

    They come from a MODEL, or from a device that holds an exported DIR.
    """
    from kriglet.trainer.core.model import load_read_only
    from kriglet.trainer.surfaces.grid import grid_raster, grid_table
    from kriglet.trainer.tables import read_table, write_table
    from kriglet.trainer.tables.writing import GEOTIFF_SUFFIXES

    refuse_overwriting(output, source, data)
    on_device, to_file = source.is_dir(), check_output(output, as_json)
    check_device(source, device)
    if [data, grid, every].count(None) != 2:
        raise InputError("name a table to predict for, or pass --grid or --every; one of these.")
    if learn is not None and data is None:
        raise InputError("--learn takes its references from a table. Name one.")
    if time is not None and learn is None:
        raise InputError("--time orders the rows for --learn. Add that, or leave --time out.")
    trained = source
    if on_device:
        from kriglet.codegen.folder import TRAINED, Export

        trained = source / TRAINED
    if latent and on_device:
        raise InputError(f"a device's std includes the noise. For --latent, use {trained}.")

    model: Any = None if on_device and data else load_read_only(trained)
    options, raster = pop_read_options(reading), None
    if every is not None:
        if model.kind != "track":
            raise InputError(f"--every is for a track, not a {model.kind} model. Name a table.")
        table = model._times_table(every)
    elif grid is None:
        table = read_table(str(data), options)
    else:
        table = grid_table(model, grid, options)
        if output is not None and output.suffix.lower() in GEOTIFF_SUFFIXES:
            raster = grid_raster(model, grid, options.crs, options.where)
    if on_device:
        from kriglet.hil.device import connect

        export = Export.open(source)
        with connect(export, device) as node:
            node.require(export)
            if learn is None:
                columns = export.program.predict_table(table, node.run)
            else:
                columns = export.program.predict_learning(table, node.run, learn, time)
        device = node.name
    elif learn is None:
        columns = model.predict_table(table, latent=latent)
    else:
        from kriglet.trainer.surfaces.learning import predict_learning

        columns = predict_learning(model, table, learn, time, latent)
    write_table(output or "-", columns, beside=table, raster=raster)
    if to_file:
        result = {"output": str(output), "rows": len(table), "columns": list(columns)}
        show({**result, "device": device}, as_json)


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
def forecast_command(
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
