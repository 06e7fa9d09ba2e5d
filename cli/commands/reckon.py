"""`kriglet reckon`: dead reckoning from accelerometer and magnetometer samples."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.flags import commas, flag, path_flag
from kriglet.cli.help import Section, subcommand
from kriglet.cli.paths import check_output, refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError


@subcommand(
    click.Argument(["samples"]),
    path_flag("-o --output", "PATH", "The path to write: CSV or Parquet.", required=True),
    path_flag("--model", "MODEL", "Also save the rule, for `export` to put on a tag."),
    flag(
        "--inclination",
        "DEGREES",
        "The magnetic field's dip at the site: positive in the north.",
        type=float,
        required=True,
    ),
    flag("--declination", "DEGREES", "Magnetic north, east of true north.", default=0.0),
    flag("--speed", "M/S", "A constant speed.", type=float),
    flag("--speed-column", "COLUMN", "Or a speed meter's readings, in m/s."),
    flag("--depth-column", "COLUMN", "Or depths in metres: their rate over the pitch's sine."),
    *Section.TUNING.of(
        flag("--max-speed", "M/S", "The most that the speed may be.", type=float),
        flag("--calibration", "TABLE", "Rows of channel, min, max, sign.  [default: fitted]"),
        flag(
            "--flip", "COLUMN", "A channel whose sign is reversed. May be repeated.", multiple=True
        ),
        flag("--smoothing", "SECONDS", "Length of the running mean.", default=2.0),
        flag("--max-gap", "SECONDS", "The path stands still across longer gaps.", default=10.0),
        flag("--every", "LENGTH", "Time between rows written; 0 for each sample.", default="1s"),
    ),
    *Section.COLUMNS.of(
        flag("--time", "COLUMN", "Dates, or seconds."),
        flag("--accelerometer", "X,Y,Z", "Columns for forward, left and up.", callback=commas()),
        flag("--magnetometer", "X,Y,Z", "The same for the magnetometer.", callback=commas()),
    ),
    *read_flags(),
)
def reckon_command(output: Path, as_json: bool, **arguments: Any) -> None:
    """Turn a tag's raw samples into a path, for `train track`."""
    import numpy as np

    from kriglet.trainer.tables import write_table
    from kriglet.trainer.tracks.reckoning.path import reckon

    inputs = [value for name, value in arguments.items() if name != "model"]
    refuse_overwriting(output, *inputs)
    refuse_overwriting(arguments["model"], *inputs)
    if arguments["model"] and arguments["model"].resolve() == output.resolve():
        raise InputError("-o and --model name one file. Choose another name for one.")
    to_file = check_output(output, as_json)
    options = pop_read_options(arguments)
    path = reckon(**arguments, options=options)
    write_table(output, path)
    if to_file:
        start, end = path["time"][[0, -1]].tolist()
        distance = np.hypot(np.diff(path["east_m"]), np.diff(path["north_m"])).sum()
        rows = {"output": str(output), "rows": len(path["time"]), "start": start, "end": end}
        show({**rows, "distance_m": distance}, as_json)
