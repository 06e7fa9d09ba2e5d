"""The errors that a user can cause. Each message is one line: the cause, then what to try."""

from collections.abc import Collection
from numbers import Integral


class KrigletError(Exception):
    """The base of kriglet's errors. The command line prints them with no traceback.

    Examples
    --------
    >>> try:
    ...     kriglet.load("absent.kriglet")
    ... except kriglet.KrigletError as error:
    ...     print(type(error).__name__, error.exit_status)
    InputError 2
    """

    exit_status = 2


class InputError(KrigletError, ValueError):
    """A file, column or argument cannot be used."""


class DeviceError(KrigletError):
    """A device, or a tool needed to build for it, is missing or does not answer."""


class CheckError(KrigletError):
    """A device answered, but holds another model or gave a wrong answer."""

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
