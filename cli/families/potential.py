"""Flags and summary sentences of `potential`: a surface H whose slope −∇H is a mover's drift."""

import click

from kriglet.cli import flags
from kriglet.cli.families import Family
from kriglet.cli.flags import choice_flag, flag
from kriglet.cli.headlines import Result, first_method
from kriglet.cli.help import Section
from kriglet.trainer.core.text import counted


def _describe(summary: Result) -> list[str]:
    inputs = ", ".join(summary["inputs"])
    lines = [f"A potential over {inputs}, from {counted(summary['steps'], 'step')}."]
    if doubted := summary.get("doubted"):  # down-weighted as outliers
        lines.append(f"It doubts {doubted:,} of them, which count for little.")
    for row in summary["components"]:
        if place := row.get("lowest_visited"):
            lines.append(f"Movement runs toward {', '.join(f'{x:.6g}' for x in place)}.")
    if finding := summary.get("held_out"):
        lines.append(f"On held-out time, the potential is {finding}.")
    return lines


POTENTIAL = Family(
    "PotentialField",
    """Map where tracks are drawn to.

    TRACKS has a time, a position and, if there are several tracks, an id.
    """,
    [
        click.Argument(["tracks"]),
        flag(
            "--towards",
            "X,Y",
            "Something that may attract them: two columns, or two numbers. May be repeated.",
            multiple=True,
        ),
        flags.keep_outliers_flag("fix"),
        *Section.COLUMNS.of(
            flag("--time", "COLUMN", "Dates or numbers."),
            flag("--id", "COLUMN", "Which track a row belongs to."),
            flag("--inputs", "X,Y", "The position on a plane, in any unit of length."),
            *flags.position_flags(),
        ),
        *Section.TUNING.of(
            choice_flag(
                "--form",
                "spline quadratic bowl distance linear",
                "The potential's shape.  [default: the simplest that holds on held-out time]",
            ),
            flag("--components", "K", "Potentials in a mixture.", default=1),
            flag("--splines", "K", "B-splines along each axis.", default=10),
            flag("--max-gap", "TIME", "Leave out longer steps.  [default: 10 medians]", type=float),
            flags.seed_flag(),
        ),
    ],
    [flags.folds_flag("stretches of track")],
    _describe,
    lambda result: first_method("On held-out time, a velocity is", result["methods"]),
)
