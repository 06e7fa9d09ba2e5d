"""The flags that say how to read tables, shared by every command that reads one."""

import logging
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.flags import flag, pop_flags
from kriglet.cli.help import Section

if TYPE_CHECKING:
    from kriglet.trainer.tables import ReadOptions

log = logging.getLogger(__name__)


def read_flags() -> list[click.Parameter]:
    """One flag for each field of `ReadOptions`. Take their values with `pop_read_options`."""
    return Section.READING.of(
        flag(
            "--where",
            "COLUMN=VALUE",
            "Keep only these rows. Also != < <= > >=. May be repeated.",
            multiple=True,
        ),
        flag("--missing", "MARK", "A further mark for no value. May be repeated.", multiple=True),
        flag(
            "--not-missing",
            "MARK",
            "A level such as NA, that is no blank. May be repeated.",
            multiple=True,
        ),
        flag("--crs", "CODE", "Coordinate system of projected positions, such as EPSG:27700."),
        flag("--sheet", "NAME", "Sheet, layer, or file in a zip, by name or number."),
        flag("--header-row", "N", "Row that names the columns; 0 for none.", type=int),
        flag("--column-names", "A,B,...", "Names for the columns, in order."),
        flag("--encoding", "NAME", "Code page of a text file, such as cp1250."),
        flag("--delimiter", "CHAR", 'What separates cells: a character, "tab" or "space".'),
        flag("--decimal", "point|comma", "Decimal mark, for numbers such as 1.234."),
        flag(
            "--date-order",
            None,
            "Order of dates such as 01/02/03.",
            type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
        ),
        flag("--time-zone", "ZONE", "Zone of the local clock, such as Europe/Paris or +01:00."),
        flag(
            "--step history_step",
            "LENGTH",
            "For --join or a Home Assistant history, a row's length: 1h.",
        ),
        flag("--sumo-network", "FILE", "SUMO network, for the positions of edges and loops."),
        flag("--sumo-detectors", "FILE", "SUMO additional file that defines the induction loops."),
    )


def pop_read_options(arguments: dict[str, Any]) -> "ReadOptions":
    """Remove the values of `read_flags` from a command's arguments, and return them as options."""
    from kriglet.trainer.tables import ReadOptions

    values = pop_flags(arguments, read_flags())
    values["step"] = values.pop("history_step")
    if values["column_names"] is not None:
        values["column_names"] = values["column_names"].split(",")
    if values["crs"] and arguments.get("inputs") and not arguments.get("lat"):
        log.warning(
            "--crs does not change --inputs, which are used as they stand. For a model that takes "
            "degrees, pass --lat NORTHING --lon EASTING."
        )
    return ReadOptions(**{name: value for name, value in values.items() if value is not None})
