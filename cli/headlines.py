"""The sentences that open a summary: what the model is of, and how far off it is."""

from collections.abc import Mapping, Sequence
from typing import Any

from kriglet.cli.console import format_value

Result = Mapping[str, Any]


def rounded(value: float) -> str:
    """A number for a sentence, rounded to three significant digits."""
    return format_value(float(f"{value:.3g}"))


def error_beside(what: str, own: Result, others: Mapping[str, Any], unit: str = "") -> list[str]:
    """Sentences: `what` is off by `own`'s RMSE, against the least of `others`; and any coverage."""
    text = f"{what} off by {rounded(own['rmse'])}{unit} (RMSE)"
    if scored := {name: rmse for name, rmse in others.items() if rmse is not None}:
        best = min(scored, key=scored.__getitem__)
        text += f", against {rounded(scored[best])}{unit} for {best}"
    if own.get("coverage") is None:
        return [f"{text}."]
    return [f"{text}.", f"  Its 95 % intervals hold {100 * own['coverage']:.0f} % of the values."]


def first_method(what: str, methods: Sequence[Result], unit: str = "") -> list[str]:
    """`error_beside` for the first row of an evaluation, against the best of the other rows."""
    own, *others = methods
    return error_beside(what, own, {f'"{row["method"]}"': row["rmse"] for row in others}, unit)
