"""`kriglet doctor`: check the tools and the board."""

from kriglet.cli.console import show, show_rows
from kriglet.cli.flags import flag
from kriglet.cli.help import subcommand


@subcommand(
    flag(
        "--device",
        "DEVICE",
        "Also shake hands with host, qemu, a serial port, a pyserial URL, auto or esphome://HOST.",
    )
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
