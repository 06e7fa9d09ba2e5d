"""Flags of `flows`, which gives each frame of time one of a few velocity fields (patterns)."""

import click

from kriglet.cli import flags
from kriglet.cli.families import Family
from kriglet.cli.flags import choice_flag, flag
from kriglet.cli.headlines import Result, first_method
from kriglet.cli.help import Section
from kriglet.trainer.core.text import counted


def _describe(summary: Result) -> list[str]:
    found = f"{counted(summary['patterns'], 'pattern')} in {counted(summary['frames'], 'frame')}"
    lines = [f"The traffic has {found}, from {counted(summary['readings'], 'reading')}."]
    if finding := summary.get("held_out"):
        lines.append(f"On held-out time, {summary['patterns_tried']} patterns are {finding}.")
    return lines


FLOWS = Family(
    "FlowPatterns",
    """Find the patterns that traffic switches between.

    TRACKS has a time, a vehicle and a position in each row.
    """,
    [
        click.Argument(["tracks"]),
        flag(
            "--frame",
            "LENGTH",
            "The time for which one pattern holds: in the time column's unit, or as 0.5s.  "
            "[default: to suit]",
        ),
        flags.keep_outliers_flag("row"),
        *Section.COLUMNS.of(
            flag("--time", "COLUMN", "Each row's time, or its video frame."),
            flag("--id", "COLUMN", "Each row's vehicle."),
            flag("--inputs", "X,Y", "The position on a plane, in any unit of length."),
            *flags.position_flags(),
            flag("--velocity", "VX,VY", "The velocity. Without one, it comes from the steps."),
        ),
        *Section.TUNING.of(
            flag("--noise-std", "STD", "A velocity's noise.  [default: fitted]", type=float),
            flag("--max-patterns", "N", "[default: 32, or 500 if exact]", type=int),
            flags.seed_flag(),
        ),
        *Section.PAPERS.of(
            choice_flag(
                "--method",
                "fast exact",
                "exact is the paper's single pass over exact GPs.  [default: fast]",
            ),
            flag(
                "--dynamics/--no-dynamics",
                None,
                "Without dynamics the model is DP-GP, a plain mixture.",
                default=True,
            ),
            flag("--alpha", "A", "Readiness for a new transition.", default=1.0),
            flag("--gamma", "G", "Readiness for a new pattern.", default=1.0),
        ),
        flags.former_flag("--noise", type=float),
    ],
    [
        flag("--latest", "PERCENT", "Hold out this much of the time.  [default: 30]", type=float),
        flags.former_flag("--train-share", type=float),
    ],
    _describe,
    lambda result: first_method("On held-out time, a velocity is", result["methods"]),
)
