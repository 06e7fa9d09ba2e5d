"""The interface of a model in the form that a device runs (a `Program`), for every family.

`lower` turns a trained model into one: a blob of integers, with the means to test a device that
holds it. An engine is the C that evaluates one kind of blob, through numbered operations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from random import Random
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

from kriglet.codegen.blob import Blob
from kriglet.codegen.loss import Comparison, Limits
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns, Model

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table

RESTART = 0  # In an engine that keeps state, the operation that starts afresh.
# Flags in an answer's status: beyond the domain; another node's region; past any extrapolation.
OUTSIDE, ELSEWHERE, SATURATED = 1, 2, 4
ERROR_ARGUMENT = -7  # the status of an unknown operation, or of the wrong number of values

# A model's kind -> the program that it lowers to, in kriglet.codegen.
_PROGRAMS = {
    **dict.fromkeys(("tree", "gp", "ivm", "poe", "potential"), "regressor.program:FieldProgram"),
    "converted": "regressor.converted:ConvertedProgram",
    "spacetime": "spacetime.program:SpaceTimeProgram",
    "counts": "counts.program:CountProgram",
    "flows": "switch.program:SwitchProgram",
    "track": "track.program:TrackProgram",
    "reckoning": "reckoning.program:ReckoningProgram",
}


class Call(NamedTuple):
    """One numbered operation of an engine, as `kg_call` takes it."""

    operation: int
    values: tuple[int, ...] = ()


class Answer(NamedTuple):
    """What `kg_call` gives: 0, flags or a negative error, and the values."""

    status: int
    values: tuple[int, ...] = ()

    @property
    def has_values(self) -> bool:
        """Whether it is a result: neither an error, nor a referral to another node of a fleet."""
        return self.status >= 0 and not self.status & ELSEWHERE


Run = Callable[[Sequence[Call]], list[Answer]]


@dataclass(frozen=True)
class Check:
    """A group of test calls for `verify`. If the engine keeps state, they begin with RESTART."""

    name: str
    calls: Sequence[Call]
    # Each answer's distance from the float model, in the target's units; NaN if there is none.
    errors: Callable[[Sequence[Answer]], FloatArray]
    limit: float  # A larger error fails: the program's bound, or else its documented tolerance.
    is_raw: bool = False  # The calls may be malformed, so a message gives only their numbers.


class Trial(NamedTuple):
    """Calls like those of real use, from a fresh start, and how to measure their answers' loss."""

    calls: Sequence[Call]
    compare: Callable[[Sequence[Answer]], Comparison]
    limits: Limits = Limits()
    caveat: str | None = None  # what `export` warns of, however close the answers are


class Timing(NamedTuple):
    """Calls to run in order, and the operation among them whose cost is wanted."""

    calls: Sequence[Call]
    operation: int


@dataclass(frozen=True)
class Target:
    """The settings of an export."""

    budget: int  # the most bytes that the blob may take
    sensors: tuple[str, ...] = ()  # the named sensors that this node serves; empty for the default
    thrifty: bool = False  # Stop short of the budget where further bytes gain next to nothing.


class Program(ABC):
    """A blob, the float model that it stands for, and the means to compare the two."""

    # codegen/templates/<template>/ holds model.h.j2, model.c.j2 and example.c.j2.
    template: ClassVar[str]
    # Calls whose answers depend on the whole state, if the engine has such.
    readout: ClassVar[tuple[Call, ...]] = ()

    blob: Blob
    # The computed worst-case error in the target's units, or None where no bound exists.
    bound: float | None
    # The standard deviation of the target, which errors are judged against.
    target_std: float

    @classmethod
    @abstractmethod
    def lower(cls, model: Any, target: Target) -> Self:
        """Reduce and quantize a model. Refuses a budget that is too small, naming the least."""

    @abstractmethod
    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        """What a fresh device must answer, bit for bit, computed from the blob's words."""

    @abstractmethod
    def checks(self, count: int, seed: int, table: "Table | None" = None) -> list[Check]:
        """About `count` calls that test the device, and those that `table` gives."""

    @abstractmethod
    def trial(self, model: Any, count: int, seed: int, table: "Table | None" = None) -> Trial:
        """About `count` calls that measure `loss` against `model`, which was lowered to this.

        With `table`, its rows are asked instead. If it holds the true values, the comparison has
        both real errors.
        """

    @abstractmethod
    def remedy(self) -> str:
        """What to do about a large loss, in a sentence."""

    @abstractmethod
    def timings(self, seed: int) -> dict[str, Timing]:
        """Typical calls to time, by the suffix of their cost's key: "per_query" at least."""

    @abstractmethod
    def describe(self, call: Call) -> str:
        """A call in the user's own names and units, for a message."""

    @abstractmethod
    def predict_table(self, table: "Table", run: Run) -> Columns:
        """The columns of `Model.predict_table`, from a device's answers."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """What `export` prints beyond the blob's size and bound, as JSON values."""

    @abstractmethod
    def template_values(self) -> dict[str, Any]:
        """What the family's templates need beyond the model's name and blob."""

    def rare_events(self, rng: Random) -> Iterator[list[Call]]:
        """Short runs of calls for branches that stress.py's blind changes would seldom take.

        `verify` sends as many as it has room for, so the supply may be endless.
        """
        return iter(())

    def optional_checks(self, count: int, seed: int) -> list[Check]:
        """Checks of operations that a firmware may leave out, and then refuses every time."""
        return []

    def predict_learning(
        self, table: "Table", run: Run, column: str, time: str | None = None
    ) -> Columns:
        """`predict_table`, with the drift corrected from the references in that column."""
        raise InputError("only a regressor can --learn from a reference. Leave it out.")

    def typed_only(self, seed: int) -> dict[Call, Answer]:
        """Calls and right answers of exported C functions that have no numbered operation."""
        return {}

    def shards(self, nodes: int | FloatArray) -> Sequence[Self]:
        """One program for each node of a fleet, given their number or their positions. Each holds
        its own region, and answers the rest with ELSEWHERE and the owner's number."""
        raise InputError("only a model of a map can be shared among nodes. Leave out --nodes.")

    @abstractmethod
    def to_record(self) -> Record:
        """All that must be saved beside the blob."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        """The inverse of `to_record`."""


def program_class(kind: str) -> type[Program]:
    if kind not in _PROGRAMS:
        raise InputError(f"this kriglet cannot put a model of kind {kind!r} on a device.")
    return cast(type[Program], resolve_name(f"kriglet.codegen.{_PROGRAMS[kind]}"))


def lower(model: Model, target: Target) -> Program:
    """Reduce and quantize a model of any kind, within the target's budget."""
    program = program_class(model.kind).lower(model, target)
    if len(program.blob.data) > target.budget:
        raise over_budget(target.budget, len(program.blob.data))
    return program


def over_budget(budget: int, least: int) -> InputError:
    """The refusal of a budget, given the smallest that would do."""
    return InputError(
        f"the model does not fit in {budget:,} bytes: the smallest budget that it can meet is "
        f"{least:,} bytes. Pass --flash {-(-least // 1024)}K or more."
    )
