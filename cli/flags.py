"""Shorthands for declaring click's options, and the flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from kriglet.cli.help import Section
from kriglet.codegen.boards import BOARDS, DEFAULT_BOARD


def flag(names: str, metavar: str | None, help: str, **settings: Any) -> click.Option:
    """A click option. `names` are its declarations, with spaces between. Any default is shown."""
    return click.Option(names.split(), metavar=metavar, help=help, show_default=True, **settings)


def switch(names: str, help: str) -> click.Option:
    """A flag that takes no value."""
    return flag(names, None, help, is_flag=True)


def choice_flag(names: str, choices: str, help: str, **settings: Any) -> click.Option:
    """A flag that takes one of `choices`, which have spaces between."""
    return flag(names, None, help, type=click.Choice(choices.split()), **settings)


def former_flag(name: str, **settings: Any) -> click.Option:
    """A flag of an earlier release. Help leaves it out, and it is passed on under its own name."""
    return click.Option([name], hidden=True, **settings)


def commas(kind: type = str, example: str = "") -> Callable[..., Any]:
    """The callback of a flag that takes a list, written with commas."""

    def parts(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else [kind(p.strip()) for p in text.split(",") if p.strip()]
        except ValueError:
            raise click.BadParameter(f"give {example}.") from None

    return parts


def pop_flags(arguments: dict[str, Any], flags: list[click.Parameter]) -> dict[str, Any]:
    """Remove these flags' values from a command's arguments, and return them."""
    return {flag.name: arguments.pop(flag.name, None) for flag in flags if flag.name}


def position_flags() -> list[click.Parameter]:
    return [flag("--lat", "COLUMN", "Latitude."), flag("--lon", "COLUMN", "Longitude.")]


def keep_outliers_flag(what: str) -> click.Option:
    return switch("--keep-outliers", f"Believe every {what} as it stands.")


def seed_flag() -> click.Option:
    return flag("--seed", "N", "Seed of random choices.  [default: 0]", type=int)


def folds_flag(what: str) -> click.Option:
    return flag("--folds", "K", f"Hold out {what} in this many turns.", default=5)


def path_argument(name: str, metavar: str) -> click.Argument:
    return click.Argument([name], type=click.Path(path_type=Path), metavar=metavar)


def path_flag(names: str, metavar: str, help: str, required: bool = False) -> click.Option:
    kind = click.Path(path_type=Path, allow_dash=True)
    return flag(names, metavar, help, type=kind, required=required)


def device_flag(
    default: str = "qemu if installed, else host", emulated: bool = True
) -> click.Option:
    return click.Option(
        ["--device", "--fleet", "device"],
        metavar="DEVICE",
        help=f"{'host, qemu, a' if emulated else 'A'} serial port, a pyserial URL, "
        f"{'esphome://HOST, ' if emulated else ''}or auto for the one board that is plugged in. "
        f"For a fleet, a fleet file.  [default: {default}; for a fleet, its fleet.csv]",
    )


def trust_flag() -> click.Option:
    text = "Compile and run the folder's own C, with any edits. It runs with your rights."
    return switch("--trust-code", text)


def framework_flag() -> click.Option:
    text = "A board's firmware.  [default: arduino, or bare-metal if that cannot be downloaded]"
    return choice_flag("--framework", "arduino bare-metal", text)


def baud_flag() -> click.Option:
    text = "For writing firmware.  [default: 460800, then 115200; for an ESP-01, 115200]"
    return flag("--baud", "RATE", text, type=click.IntRange(57_600, 4_000_000))


def firmware_flags() -> list[click.Parameter]:
    """The keyword arguments that `build` and `flash` share."""
    return [framework_flag(), choice_flag("--board", " ".join(BOARDS), "[default: as exported]")]


def export_flags() -> list[click.Parameter]:
    """The keyword arguments of `kriglet.export`."""
    return [
        choice_flag("--board", " ".join(BOARDS), "", default=DEFAULT_BOARD),
        flag(
            "--flash",
            "SIZE",
            "The most flash for the model, such as 128K.  [default: as much as is worth having, "
            "up to what the board holds]",
        ),
        flag("--name", "NAME", "Prefix of the C names.  [default: the model file's]"),
        flag(
            "--serve",
            "SENSOR",
            "For a model of named sensors, one that this node serves, or several with commas "
            "between. May be repeated.",
            multiple=True,
        ),
        flag(
            "--nodes",
            "N|TABLE",
            "Share the model among a fleet: how many nodes, or a table of their positions. "
            "--flash is then each node's.",
        ),
    ]


def verify_flags() -> list[click.Parameter]:
    checks = Section.CHECKS.of(
        flag("--queries", "N", "Queries to send.", default=10_000),
        flag(
            "--max-loss",
            "PERCENT",
            "Fail if the node's error is this much larger than the trained model's.",
            type=click.FloatRange(0),
            default=50.0,
        ),
        path_flag("--junit", "FILE", "Also write the result as JUnit XML."),
    )
    return [device_flag(), *checks]
