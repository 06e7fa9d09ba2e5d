"""The errors a user can cause. Each is one line: the cause, then what to try."""

from collections.abc import Collection
from numbers import Integral


class KrigletError(Exception):
    """Something the user can put right. The command line prints it with no traceback."""

    exit_status = 2


class InputError(KrigletError, ValueError):
    """A file, column or argument cannot be used."""


class DeviceError(KrigletError):
    """A device, or a tool needed to build for it, is missing or does not answer."""


class CheckError(KrigletError):
    """A device answered, but not as it should have."""

    exit_status = 1


def check_range(name: str, value: object, low: int, high: int) -> int:
    """Refuse a setting that is not a whole number from `low` to `high`."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value}. Give a whole number from {low:,} to {high:,}.")
    return int(value)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a setting that is not among `choices`. `what` is, say, "a method"."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f'"{value}" is not {what}. Name one of {", ".join(choices)}.')
