"""`counts`: forecasts of counts at sensors or on routes."""

import click

from kriglet.cli.families import Family
from kriglet.cli.families.network import (
    describe,
    exposure_flag,
    forecaster_flag,
    network_parameters,
    of_forecasts,
    untrained_flag,
    worst_flag,
)
from kriglet.cli.flags import flag
from kriglet.cli.help import Section

COUNTS = Family(
    "CountModel",
    """Forecast counts at sensors or on routes.

    READINGS has a time and a column for each sensor, or else a time, a sensor and a count.
    """,
    [
        *network_parameters(),
        untrained_flag(),
        forecaster_flag("paper", about="; or the paper's model, given the day so far"),
        exposure_flag(),
        flag(
            "--absent-zero", None, "A count that the table lacks is 0, not unknown.", is_flag=True
        ),
        *Section.PAPERS.of(
            flag(
                "--method",
                None,
                "Laplace EM, or the slower Monte Carlo EM.  [default: laplace]",
                type=click.Choice(["laplace", "mcem"]),
            ),
            flag("--iterations", "N", "Steps of EM.", default=6),
            flag("--samples", "N", "Draws in each step of Monte Carlo EM.", default=100),
            flag("--cluster-size", "N", "The most sensors in a cluster.", default=32),
            flag(
                "--rank", "N", "Basis functions of the day, 0 to 3.  [default: to suit]", type=int
            ),
        ),
    ],
    [
        flag("--test-days", "N", "The last days, to forecast.  [default: 30 % of all]", type=int),
        flag("--ahead", "N", "Steps ahead to forecast.", default=1),
        worst_flag(),
    ],
    describe,
    of_forecasts,
)
