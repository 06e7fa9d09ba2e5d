"""The arguments that `spacetime` and `counts` share."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.families import Arguments
from kriglet.cli.flags import flag

if TYPE_CHECKING:
    from kriglet.trainer.network.places import Places
    from kriglet.trainer.network.readings import Layout, Readings
    from kriglet.trainer.tables import ReadOptions


def column_flags() -> list[click.Parameter]:
    return [
        flag("--time", "COLUMN", "The time, or DATE+TIME.  [default: found by name]"),
        flag("--sensor", "COLUMN", "In a long table, the sensor.  [default: found by name]"),
        flag("--value", "COLUMN", "In a long table, the reading.  [default: found by name]"),
    ]


def exposure_flag() -> click.Option:
    return flag("--exposure", "COLUMN|FILE", "How long each count was counted for, in any unit.")


def worst_flag() -> click.Option:
    return flag("--worst", "N", "Sensors to list, the largest errors first.", type=int, default=10)


def network_parameters() -> list[click.Parameter]:
    return [
        click.Argument(["readings"]),
        flag("--sensors", "FILE", "Each sensor's latitude and longitude, or x and y."),
        flag("--links", "FILE", "Road links: source, target and length."),
        flag("--distances", "FILE", "A square table of distances between the sensors."),
        *column_flags(),
        flag("--lat", "COLUMN", "The sensors' latitude.  [default: found by name]"),
        flag("--lon", "COLUMN", "The sensors' longitude."),
        flag("--step", "LENGTH", "Merge readings into steps of, say, 1h.  [default: the table's]"),
        flag("--period", "N", "Steps in a day, if times are numbers.  [default: found]", type=int),
        flag("--day-types", "LABELS", "From Monday, such as 1111123.  [default: found]"),
        flag("--holiday holidays", "DATE", "A day of rest. May be repeated.", multiple=True),
        flag("--seed", "N", "Seed of random choices.  [default: 0]", type=int),
    ]


def prepare(
    model_class: type[Any], options: "ReadOptions", arguments: Arguments
) -> tuple[Any, tuple["Readings", "Places", "Layout"]]:
    """A model with each argument that is one of its settings, and what it is to be fitted to."""
    from kriglet.trainer.network.places import Geography
    from kriglet.trainer.network.readings import Layout

    def filled(kind: type[Any]) -> Any:
        given = {field.name: arguments.get(field.name) for field in fields(kind)}
        return kind(**{name: value for name, value in given.items() if value is not None})

    model = filled(model_class)
    return model, model._read(arguments["readings"], filled(Layout), filled(Geography), options)
