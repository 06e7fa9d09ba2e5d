"""Flags and summary sentences shared by the sensor-network models, `spacetime` and `counts`."""

import click

from kriglet.cli.flags import choice_flag, flag, keep_outliers_flag, position_flags, seed_flag
from kriglet.cli.headlines import Result, error_beside
from kriglet.cli.help import Section
from kriglet.trainer.core.text import counted


def _names(_context: click.Context, _flag: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def forecaster_flag(other: str = "", about: str = "") -> click.Option:
    text = f"One that keeps learning, or fixed weights and a small state{about}."
    return choice_flag("--forecaster", f"adaptive pooled {other}", f"{text}  [default: adaptive]")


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


def parameters() -> list[click.Parameter]:
    return [
        click.Argument(["readings"], required=False),
        flag("--sensors", "FILE", "Each sensor's latitude and longitude, or x and y."),
        flag("--links", "FILE", "Or road links: source, target and length."),
        flag("--distances", "FILE", "Or a square table of distances between the sensors."),
        flag("--step", "LENGTH", "Merge readings into steps of, say, 1h.  [default: the table's]"),
        flag(
            "--inputs",
            "A,B,...",
            "Columns that are known in advance, such as the weather, and are not sensors.",
            callback=_names,
        ),
        flag(
            "--false-alarm-every",
            "LENGTH",
            "The time between a healthy sensor's alarms.  [default: 30d]",
        ),
        keep_outliers_flag("reading"),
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
        flag(
            "--untrained",
            "NAME,...",
            "With --step and no table: sensors that learn it all as they forecast.",
            callback=_names,
        ),
    ]


def describe(summary: Result) -> list[str]:
    if not summary["trained"]:
        sensors = counted(summary["sensors"], "sensor")
        return [f"An untrained forecaster of {sensors}, in steps of {summary['step']}."]
    span = f"in steps of {summary['step']}, from {summary['first']} to {summary['last']}"
    opening = f"A model of {counted(summary['sensors'], 'sensor')}, {span}."
    return [opening, *describe_forecasts(summary, "Within training")]


def describe_forecasts(result: Result, when: str = "") -> list[str]:
    """Sentences on the error of forecasts `ahead` steps ahead (by default 1), and on faults."""
    lines = []
    methods = {row["method"]: row["rmse"] for row in result.get("methods", ())}
    for row in result.get("forecasts", []):
        if row["steps"] == result.get("ahead", 1):
            cycle = "year" if row["ahead"].endswith("mo") else "day"
            when = when or f"On held-out {cycle}s"
            baselines = {
                "the last reading": row["last_value_rmse"],
                f"the usual {cycle}": row["profile_rmse"],
                "a plain mean for that time": methods.get("Poisson, mean by day type and slot"),
            }
            lines += error_beside(f"{when}, a forecast {row['ahead']} ahead is", row, baselines)
    if faulty := result.get("faulty_sensors"):
        lines.append(f"Faults were found in {counted(faulty, 'sensor')}.")
    return lines
