"""Deprecated and scikit-learn names for arguments and JSON keys, which keep old programs working.

A wrapped function's `aliases` attribute maps each alias to the argument's own name.
"""

import math
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Real
from typing import Any, NamedTuple, TypeVar, cast

from kriglet.trainer.core.errors import InputError

Decorated = TypeVar("Decorated", bound=Callable[..., Any])


class Converted(NamedTuple):
    """An argument whose alias has other units. `back` is the inverse of `convert`."""

    name: str
    convert: Callable[[Any], Any] = lambda value: value
    back: Callable[[Any], Any] = lambda value: value

    def get(self, model: object) -> Any:
        return self.back(getattr(model, self.name))

    def set(self, model: object, value: Any) -> None:
        setattr(model, self.name, self.convert(value))


class FormerKey(str):
    """A deprecated key of a result. `--json` still prints it, and the plain output does not."""


def squared(std: Any) -> Any:
    """A variance from a deviation, rounded so that squared(root(v)) == v. The sign is kept."""
    return float(f"{std * abs(std):.14g}") if isinstance(std, Real) else std


def root(variance: Any) -> Any:
    """A deviation from a variance. The sign is kept, so that a negative one is still refused."""
    is_number = isinstance(variance, Real)
    return math.copysign(abs(variance) ** 0.5, variance) if is_number else variance


def aliases(**names: str | Converted) -> Callable[[Decorated], Decorated]:
    """Decorator: accept `alias=value` for each `alias="name"`. A class gains attributes too."""
    targets = {k: Converted(v) if isinstance(v, str) else v for k, v in names.items()}

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            for method in {"__init__", "set_params"} & set(dir(target)):
                setattr(target, method, decorate(getattr(target, method)))
            for other, real in targets.items():
                setattr(target, other, property(real.get, real.set))
            return target

        @wraps(target)
        def call(*arguments: Any, **given: Any) -> Any:
            for other in names.keys() & given.keys():
                (name, convert, back), value = targets[other], given.pop(other)
                if given.get(name) is None:
                    given[name] = convert(value)
                elif value is not None and value != back(given[name]):
                    raise InputError(f"{other} and {name} set the same thing. Give only one.")
            return target(*arguments, **given)

        vars(call)["aliases"] = {other: real.name for other, real in targets.items()}
        return call

    return decorate


def moved_to_class(*names: str) -> Callable[[Decorated], Decorated]:
    """Decorator: a method accepts these constructor arguments, for that one call only."""

    def decorate(method: Decorated) -> Decorated:
        @wraps(method)
        def call(model: Any, *arguments: Any, **given: Any) -> Any:
            kept = {name: getattr(model, name) for name in names}
            vars(model).update({name: given.pop(name) for name in names if name in given})
            try:
                return method(model, *arguments, **given)
            finally:
                vars(model).update(kept)

        vars(call)["aliases"] = dict(zip(names, names, strict=True))
        return cast(Decorated, call)

    return decorate


def repeat_key(rows: Iterable[dict[str, Any]], name: str, former: str) -> None:
    """Give each result that has `name` the same value under its former key."""
    for row in rows:
        if name in row:
            row[FormerKey(former)] = row[name]
