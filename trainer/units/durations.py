"""Parse lengths of time, such as "15 min", for every flag that takes one."""

import re
from contextlib import suppress

MONTH = 365.2425 * 86_400 / 12  # on average
UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "mo": MONTH}
# "m" is left out: it is a minute to some, and a month to others.
_SPELLINGS = {"s": "secs?|seconds?", "min": "mins|minutes?", "h": "hrs?|hours?", "d": "days?"}


def parse_duration(text: str | float, months: bool = False) -> tuple[float, bool]:
    """Seconds from "90s", "15 min" or "2 days", and whether there was a unit. A plain number comes
    back as it is, and text that is not a duration as NaN."""
    number, unit = re.split(r" *(?=[a-z]*$)", str(text).strip().lower(), maxsplit=1)
    unit = next((u for u, words in _SPELLINGS.items() if re.fullmatch(words, unit)), unit)
    sizes = UNITS | {"": 1, "ms": 1e-3, "mo": MONTH if months else float("nan")}
    with suppress(KeyError, ValueError):
        if 0 <= (seconds := float(number) * sizes[unit]) < 1e300:
            return seconds, bool(unit)
    return float("nan"), False
