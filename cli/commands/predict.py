"""`kriglet predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import json_flag, show
from kriglet.cli.family_group import check_device, check_output, refuse_overwriting_input
from kriglet.cli.flags import device_flag, path_argument, path_flag
from kriglet.cli.help import Command
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.errors import InputError

if TYPE_CHECKING:
    from kriglet.trainer.model import Columns, Model
    from kriglet.trainer.tables import Table


@click.command(
    "predict",
    cls=Command,
    params=[
        path_argument("source", "MODEL|DIR"),
        click.Argument(["data"], metavar="[TABLE]", required=False),
        path_flag(
            "-o --output", "FILE", "CSV, Parquet, GeoJSON, GPX or GeoTIFF.  [default: CSV, printed]"
        ),
        click.Option(
            ["--grid"],
            metavar="N[xM]",
            is_flag=False,
            flag_value="200",
            help="Predict on a grid over the training area, N points along its longer side "
            "(200 if not given), in place of a table.",
        ),
        click.Option(
            ["--every"],
            metavar="STEP",
            help="A track at regular times, such as 1h, in place of a table.",
        ),
        click.Option(["--latent"], is_flag=True, help="Leave the noise out of std."),
        device_flag(),
        json_flag(),
        *read_flags(),
    ],
)
def command(
    source: Path,
    data: str | None,
    output: Path | None,
    grid: str | None,
    every: str | None,
    latent: bool,
    device: str | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Add predictions to a table, or make a map.

    They come from a MODEL, or from a device that holds an exported DIR.
    """
    from kriglet.trainer.grid import grid_raster, grid_table
    from kriglet.trainer.model import load_bare
    from kriglet.trainer.tables import read_table, write_table
    from kriglet.trainer.tables.writing import GEOTIFF_SUFFIXES

    refuse_overwriting_input({"source": source, "data": data, "output": output})
    on_device, to_file = source.is_dir(), check_output(output, as_json)
    check_device(source, device)
    if [data, grid, every].count(None) != 2:
        raise InputError("name a table to predict for, or pass --grid or --every; one of these.")
    if on_device:
        from kriglet.codegen.folder import TRAINED
    if latent and on_device:
        raise InputError(
            f"a device's std includes the noise. For --latent, use {source / TRAINED}."
        )

    model = None if on_device else load_bare(source)
    options, raster = pop_read_options(reading), None
    if every is not None:
        table = _regular_times(model or load_bare(source / TRAINED), every)
    elif grid is None:
        table = read_table(str(data), options)
    else:
        trained = model or load_bare(source / TRAINED)
        table = grid_table(trained, grid, options)
        if output is not None and output.suffix.lower() in GEOTIFF_SUFFIXES:
            raster = grid_raster(trained, grid, options.crs)
    if model is not None:
        columns = model.predict_table(table, latent=latent)
    else:
        columns, device = _from_device(source, table, device)
    write_table(output or "-", columns, beside=table, raster=raster)
    if to_file:
        result = {"output": str(output), "rows": len(table), "columns": list(columns)}
        show({**result, "device": device}, as_json)


def _regular_times(model: "Model", every: str) -> "Table":
    if not hasattr(model, "times_table"):
        raise InputError(f"--every is for a track, not a {model.kind} model. Name a table instead.")
    table: Table = model.times_table(every)
    return table


def _from_device(folder: Path, table: "Table", name: str | None) -> tuple["Columns", str]:
    from kriglet.codegen.folder import Export
    from kriglet.hil.device import connect

    export = Export.open(folder)
    with connect(export, name) as device:
        device.require(export)
        return export.program.predict_table(table, device.run), device.name
