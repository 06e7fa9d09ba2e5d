"""The arguments that `spacetime` and `counts` share."""

import click

from kriglet.cli.flags import flag, position_flags, seed_flag
from kriglet.cli.help import Section


def column_flags() -> list[click.Parameter]:
    return [
        flag("--time", "COLUMN", "The time, or DATE+TIME."),
        flag("--sensor", "COLUMN", "In a table with one reading a row, the sensor."),
        flag("--value", "COLUMN", "In such a table, the reading."),
    ]


def exposure_flag() -> click.Option:
    return flag("--exposure", "COLUMN|FILE", "How long each count was counted for, in any unit.")


def worst_flag() -> click.Option:
    return flag("--worst", "N", "Sensors to list, the largest errors first.", default=10)


def network_parameters() -> list[click.Parameter]:
    return [
        click.Argument(["readings"]),
        flag("--sensors", "FILE", "Each sensor's latitude and longitude, or x and y."),
        flag("--links", "FILE", "Or road links: source, target and length."),
        flag("--distances", "FILE", "Or a square table of distances between the sensors."),
        flag("--step", "LENGTH", "Merge readings into steps of, say, 1h.  [default: the table's]"),
        flag("--holiday holidays", "DATE", "A day of rest. May be repeated.", multiple=True),
        *Section.COLUMNS.of(*column_flags(), *position_flags()),
        *Section.TUNING.of(
            flag(
                "--period", "N", "Steps in a day, if times are numbers.  [default: found]", type=int
            ),
            flag(
                "--day-types",
                "LABELS",
                "Which days are alike, from Monday, such as 1111123.  [default: found]",
            ),
            seed_flag(),
        ),
    ]
