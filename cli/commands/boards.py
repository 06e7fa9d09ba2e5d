"""The commands that turn a model into C, put it on a board (a node), and check its answers."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli import flags
from kriglet.cli.console import show, show_rows
from kriglet.cli.flags import flag, path_argument, path_flag
from kriglet.cli.help import Section, subcommand
from kriglet.cli.paths import refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.cli.verdict import print_installation, print_verification


@subcommand(
    path_argument("model", "MODEL"),
    path_flag("-o --output", "DIR", "The folder to write.", required=True),
    *flags.export_flags(),
    *read_flags(),
)
def export_command(model: Path, output: Path, as_json: bool, **settings: Any) -> None:
    """Turn a model into C and a project for a board."""
    from kriglet.codegen.export import export
    from kriglet.codegen.fleet import is_table

    options = flags.pop_flags(settings, read_flags())
    if is_table(settings["nodes"]):
        from kriglet.trainer.tables import read_table

        settings["nodes"] = read_table(settings["nodes"], pop_read_options(options))
    show({"folder": str(output), **export(model, output, **settings).summary}, as_json)


@subcommand(
    flag(
        "--device",
        "DEVICE",
        "Also shake hands with host, qemu, a serial port, a pyserial URL, auto or esphome://HOST.",
    )
)
def doctor_command(device: str | None, as_json: bool) -> int:
    """Say what is missing on this computer, and what a board runs."""
    from kriglet.hil.doctor import examine

    result = examine(device)
    if as_json:
        show(result, True)
    else:
        show_rows(result["checks"])
    return 0 if result["passed"] else 1


_CRYSTAL = "The module's crystal: 26 or 40. `flash` finds it out."


@subcommand(
    path_argument("folder", "DIR"),
    *flags.firmware_flags(),
    flag("--crystal", "MHZ", _CRYSTAL, type=int, default=26),
)
def build_command(folder: Path, as_json: bool, **settings: Any) -> None:
    """Build a board's firmware image."""
    from kriglet.hil.building import build

    show(build(folder, **settings), as_json)


@subcommand(
    path_argument("folder", "DIR"),
    flags.device_flag("auto", emulated=False),
    *flags.firmware_flags(),
    flags.baud_flag(),
)
def flash_command(folder: Path, device: str | None, as_json: bool, **settings: Any) -> int:
    """Build the firmware, and write it to a board."""
    from kriglet.hil.flashing import flash

    return print_installation(flash(folder, device, **settings), as_json)


@subcommand(path_argument("folder", "DIR"), flags.device_flag("auto"))
def push_command(folder: Path, device: str | None, as_json: bool) -> int:
    """Replace a node's model over serial or the network, with no compiler.

    The old model survives any interruption. On host or qemu this is a rehearsal: a node with no
    model takes this one, and must still have it after its power is cut.
    """
    from kriglet.hil.update import push

    return print_installation(push(folder, device), as_json)


@subcommand(
    path_argument("folder", "DIR"),
    *flags.verify_flags(),
    flag(
        "--data",
        "TABLE",
        "Also send this table's rows. If it has the target, show both real errors.",
    ),
    *Section.CHECKS.of(
        flag("--seed", "N", "Seed of the queries.", type=click.IntRange(0), default=0),
        path_flag("--baseline", "FILE", "An earlier run's --json output. Fail on a regression."),
        flag(
            "--tolerance",
            "PERCENT",
            "How much an error, size or cost may grow over the baseline.",
            default=5.0,
        ),
    ),
    flags.trust_flag(),
    *read_flags(),
)
def verify_command(
    folder: Path, junit: Path | None, data: str | None, as_json: bool, **settings: Any
) -> int:
    """Check a device against the trained model.

    Every answer must also match the exported DIR's reference, bit for bit.
    """
    from kriglet.hil.verification import verify

    refuse_overwriting(junit, data, settings["baseline"], settings["device"])
    table, reading = None, flags.pop_flags(settings, read_flags())
    if data is not None:
        from kriglet.trainer.tables import read_table

        table = read_table(data, pop_read_options(reading))
    return print_verification(verify(folder, data=table, **settings), junit, as_json)
