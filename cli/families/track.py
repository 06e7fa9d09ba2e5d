"""Flags and summary sentences of `track`, which combines GPS fixes with a dead-reckoned path."""

import click

from kriglet.cli.families import Family
from kriglet.cli.flags import commas, flag, keep_outliers_flag, position_flags, switch
from kriglet.cli.headlines import Result, first_method, rounded
from kriglet.cli.help import Section
from kriglet.trainer.core.text import counted

_METHODS = "blend adaptive bridge heterogeneous gou downscaling crawl conventional linear"


def _describe(summary: Result) -> list[str]:
    tracks = counted(len(summary["tracks"]), "track") if "tracks" in summary else "A track"
    length = rounded(summary["distance_m"] / 1000)
    lines = [f"{tracks} of {length} km, from {summary['fixes']:,} fixes."]
    if doubted := summary["doubted"]:  # fixes taken for outliers
        lines.append(f"It doubts {doubted:,} of them, and its interval is wide there.")
    if error := summary.get("gps_std_m"):
        lines.append(f"The usual fix is taken to be off by {rounded(error)} m on each axis.")
    return lines


def _judge(result: Result) -> list[str]:
    lines = first_method("At left-out fixes, the track is", result["methods"], " m")
    if doubted := result["doubted"]:
        error = rounded(result["methods"][0]["rmse_undoubted"])
        lines.append(f"  Without the {doubted:,} that it doubts, it is off by {error} m.")
    return lines


TRACK = Family(
    "TrackModel",
    """Trace a journey between its GPS or Argos fixes.

    GPS has a time, a latitude and a longitude in each row, and may hold several animals.
    """,
    [
        click.Argument(["gps"]),
        flag("--dead-reckoning", "FILE", "A table of time, east_m and north_m; see `reckon`."),
        flag(
            "--gps-std",
            "METRES",
            "The usual fix's error on each axis.  [default: fitted]",
            type=float,
        ),
        flag(
            "--max-speed",
            "M/S",
            "Leave out fixes that need more.  [default: doubt those out of reach]",
            type=float,
        ),
        keep_outliers_flag("fix"),
        *Section.COLUMNS.of(
            flag("--time", "COLUMN", "Dates, or seconds."),
            flag("--id", "COLUMN", "Each row's animal, in a study."),
            *position_flags(),
            flag(
                "--error",
                "COLUMN",
                "Each fix's error: metres, HDOP or an Argos class; an ellipse's "
                "MAJOR,MINOR,BEARING; or none.",
            ),
        ),
        *Section.TUNING.of(
            flag("--jobs", "N", "Cores to use for a study.  [default: all]", type=int)
        ),
        *Section.PAPERS.of(
            flag(
                "--method",
                "NAME",
                f"One of {', '.join(_METHODS.split())}.",
                type=click.Choice(_METHODS.split()),
                default="blend",
            ),
            switch("--open-end", "Bridges: the first and last fixes are not exact."),
            flag("--bias-terms", "Q", "Melding: terms of the path's polynomial bias.", default=1),
            flag(
                "--knots",
                "T,T,...",
                "heterogeneous: where behaviour changes.  [default: searched]",
                callback=commas(),
            ),
            flag(
                "--splines",
                "J,K,J,K",
                "gou: functions and order of A(t), then of a(t).  [default: chosen]",
                callback=commas(int, "four whole numbers, such as 5,2,6,4"),
            ),
            flag("--effects", "A,B", "downscaling: two of rw1 rw2 ar1 ar2 ar3; or dic to choose."),
        ),
    ],
    [
        flag("--leave", "K", "Fixes in a row to leave out.", default=5),
        flag("--refits", "N", "Times to fit the parameters.", default=5),
        flag(
            "--compare",
            "A,B,...",
            "Other methods to score.  [default: the usual five]",
            callback=commas(),
        ),
    ],
    _describe,
    _judge,
)
