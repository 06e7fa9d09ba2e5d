"""`track`: GPS fixes melded with a dead-reckoned path."""

from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.families import Arguments, Family
from kriglet.cli.flags import flag

if TYPE_CHECKING:
    from kriglet.trainer.tables import ReadOptions
    from kriglet.trainer.tracks import TrackModel

_METHODS = "blend adaptive bridge heterogeneous gou downscaling crawl conventional linear"


def _parts(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.split(",") if part.strip()]


def _whole_numbers(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("give four whole numbers, such as 5,2,6,4.") from None


def _model(arguments: Arguments) -> "TrackModel":
    from kriglet.trainer.tracks import TrackModel

    names = (
        "method",
        "gps_std",
        "max_speed",
        "open_end",
        "bias_terms",
        "splines",
        "effects",
        "jobs",
    )
    return TrackModel(knots=_parts(arguments["knots"]), **{name: arguments[name] for name in names})


def _tables(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    names = ("gps", "dead_reckoning", "time", "lat", "lon", "id", "error")
    return {"options": options, **{name: arguments[name] for name in names}}


def _train(options: "ReadOptions", arguments: Arguments) -> "TrackModel":
    return _model(arguments).fit(**_tables(options, arguments))


def _evaluate(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    return _model(arguments).evaluate(
        leave=arguments["leave"],
        refits=arguments["refits"],
        compare=_parts(arguments["compare"]),
        **_tables(options, arguments),
    )


TRACK = Family(
    "Journeys, from GPS or Argos fixes and dead reckoning.",
    [
        click.Argument(["gps"]),
        flag("--dead-reckoning", "PATH", "A table of time, east_m and north_m; see `reckon`."),
        flag("--time", "COLUMN", "Dates, or seconds.  [default: found by name]"),
        flag("--lat", "COLUMN", "Latitude.  [default: found by name]"),
        flag("--lon", "COLUMN", "Longitude."),
        flag("--id", "COLUMN", "Each row's animal, in a study.  [default: found by name]"),
        flag(
            "--error",
            "COLUMN",
            "Each fix's error: metres, HDOP or an Argos class; an ellipse's MAJOR,MINOR,BEARING; "
            "or none.  [default: found by name]",
        ),
        flag(
            "--method",
            None,
            "How the track is estimated.",
            type=click.Choice(_METHODS.split()),
            default="blend",
        ),
        flag(
            "--gps-std",
            "METRES",
            "The usual fix's error on each axis.  [default: fitted]",
            type=float,
        ),
        flag(
            "--max-speed",
            "M/S",
            "Leave out fixes that need more; inf keeps all.  [default: judged from the trip]",
            type=float,
        ),
        flag("--open-end", None, "Bridges: the first and last fixes are not exact.", is_flag=True),
        flag("--bias-terms", "Q", "Melding: terms of the path's polynomial bias.", default=1),
        flag("--knots", "T,T,...", "heterogeneous: where behaviour changes.  [default: searched]"),
        flag(
            "--splines",
            "J,K,J,K",
            "gou: functions and order of A(t), then of a(t).  [default: chosen]",
            callback=_whole_numbers,
        ),
        flag("--effects", "A,B", "downscaling: two of rw1 rw2 ar1 ar2 ar3; or dic to choose."),
        flag("--jobs", "N", "Cores to use for a study.  [default: all]", type=int),
    ],
    _train,
    _evaluate,
    [
        flag("--leave", "K", "Fixes in a row to leave out.", default=5),
        flag("--refits", "N", "Times to fit the parameters.", default=5),
        flag("--compare", "A,B,...", "Other methods to score.  [default: the usual five]"),
    ],
)
