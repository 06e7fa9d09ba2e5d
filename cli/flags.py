"""Arguments that several commands share."""

from pathlib import Path
from typing import Any

import click

from kriglet.codegen.boards import BOARDS, DEFAULT_BOARD


def flag(names: str, metavar: str | None, help: str, **settings: Any) -> click.Option:
    """`names` are click's declarations, with spaces between. Any default is shown."""
    return click.Option(names.split(), metavar=metavar, help=help, show_default=True, **settings)


def path_argument(name: str, metavar: str) -> click.Argument:
    return click.Argument([name], type=click.Path(path_type=Path), metavar=metavar)


def path_flag(names: str, metavar: str, help: str, required: bool = False) -> click.Option:
    kind = click.Path(path_type=Path, allow_dash=True)
    return click.Option(names.split(), type=kind, metavar=metavar, help=help, required=required)


def device_flag(
    default: str = "qemu if installed, else host", emulated: bool = True
) -> click.Option:
    return click.Option(
        ["--device", "--fleet", "device"],
        metavar="DEVICE",
        help=f"{'host, qemu, a' if emulated else 'A'} serial port, a pyserial URL, or auto for the "
        f"one board that is plugged in. For a fleet, a fleet file.  [default: {default}; for a "
        "fleet, its fleet.csv]",
    )


def trust_flag() -> click.Option:
    return click.Option(
        ["--trust-code"],
        is_flag=True,
        help="Compile and run the folder's own C, with any edits. It runs with your rights.",
    )


def framework_flag() -> click.Option:
    return click.Option(
        ["--framework"],
        type=click.Choice(["arduino", "bare-metal"]),
        help="A board's firmware.  [default: arduino, or bare-metal if that cannot be downloaded]",
    )


def baud_flag() -> click.Option:
    return click.Option(
        ["--baud"],
        type=click.IntRange(57_600, 4_000_000),
        metavar="RATE",
        help="For writing firmware.  [default: 460800, then 115200; for an ESP-01, 115200]",
    )


def firmware_flags() -> list[click.Parameter]:
    """The keyword arguments that `build` and `flash` share."""
    board = click.Option(
        ["--board"], type=click.Choice(list(BOARDS)), help="[default: as exported]"
    )
    return [framework_flag(), board]


def export_flags() -> list[click.Parameter]:
    """The keyword arguments of `kriglet.export`."""
    return [
        click.Option(
            ["--flash"],
            metavar="SIZE",
            help="The most flash for the model, such as 128K.  [default: as much as is worth "
            "having, up to what the board holds]",
        ),
        click.Option(
            ["--name"], metavar="NAME", help="Prefix of the C names.  [default: the model file's]"
        ),
        click.Option(
            ["--board"], type=click.Choice(list(BOARDS)), default=DEFAULT_BOARD, show_default=True
        ),
        click.Option(
            ["--serve"],
            metavar="SENSOR",
            multiple=True,
            help="For a model of named sensors, one that this node serves. May be repeated.",
        ),
        click.Option(
            ["--nodes"],
            metavar="N|TABLE",
            help="Share the model among a fleet: how many nodes, or a table of their positions. "
            "--flash is then each node's.",
        ),
    ]


def verify_flags() -> list[click.Parameter]:
    return [
        device_flag(),
        click.Option(
            ["--queries"], type=int, default=10_000, show_default=True, help="Queries to send."
        ),
        flag(
            "--max-loss",
            "PERCENT",
            "Fail if the node's error is this much larger than the trained model's.",
            type=click.FloatRange(0),
            default=50.0,
        ),
        path_flag("--junit", "FILE", "Also write the result as JUnit XML."),
    ]
