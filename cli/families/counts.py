"""The flags of the `counts` model, which forecasts counts at sensors or on routes."""

from kriglet.cli.families import Family, network
from kriglet.cli.flags import choice_flag, flag, switch
from kriglet.cli.help import Section

COUNTS = Family(
    "CountModel",
    """Forecast counts at sensors or on routes.

    READINGS has a time and a column for each sensor, or else a time, a sensor and a count.
    """,
    [
        *network.parameters(),
        network.forecaster_flag("paper", about="; or the paper's model, given the day so far"),
        network.exposure_flag(),
        switch("--absent-zero", "A count that the table lacks is 0, not unknown."),
        *Section.PAPERS.of(
            choice_flag(
                "--method",
                "laplace mcem",
                "Laplace EM, or the slower Monte Carlo EM.  [default: laplace]",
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
        network.worst_flag(),
    ],
    network.describe,
    network.describe_forecasts,
)
