"""`kriglet doctor`."""

import click

from kriglet.cli.console import json_flag, show, show_rows


@click.command(
    "doctor",
    params=[
        click.Option(
            ["--device"],
            metavar="DEVICE",
            help="Also shake hands with host, qemu, a serial port, a pyserial URL, auto or "
            "esphome://HOST.",
        ),
        json_flag(),
    ],
)
def command(device: str | None, as_json: bool) -> int:
    """Say what is missing on this computer, and what a board runs."""
    from kriglet.hil.doctor import examine

    result = examine(device)
    if as_json:
        show(result, True)
    else:
        show_rows(result["checks"])
    return 0 if result["passed"] else 1
