"""The largest program that fits a node's flash and its state."""

import logging
from collections.abc import Callable
from typing import TypeVar

from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.network.reduced import MAX_LINKS, MAX_SERVED
from kriglet.codegen.program import over_budget
from kriglet.trainer.core.errors import InputError

log = logging.getLogger(__name__)

RTC_WORDS, MAX_STATE_WORDS = 64, 706  # of a state: for one served sensor, and for any
_P = TypeVar("_P", bound=NetworkProgram)


def check_served(count: int) -> None:
    if count > MAX_SERVED:
        raise InputError(
            f"a node serves {MAX_SERVED} sensors at most. Share them among more nodes."
        )


def largest_within(budget: int, build: Callable[[int, bool], _P], can_watch: bool) -> _P:
    """`build` takes the most links to each served sensor, and whether to judge readings."""

    def fits(program: _P) -> bool:
        room = RTC_WORDS if len(program.served) == 1 else MAX_STATE_WORDS
        return len(program.blob.data) <= budget and program.state_words <= room

    whole = build(MAX_LINKS, can_watch)
    if fits(whole):
        return whole
    program = build(1, can_watch)
    if can_watch and not fits(program):
        plain = largest_within(budget, build, False)
        log.warning(
            "In this budget the node can neither judge its readings nor follow a shift of level. "
            "Pass --flash %dK or more.",
            -(-len(program.blob.data) // 1024),
        )
        return plain
    if not fits(program):
        raise over_budget(budget, len(program.blob.data))
    enough, too_many = 1, MAX_LINKS
    while too_many - enough > 1:
        trial = build(middle := (enough + too_many) // 2, can_watch)
        if fits(trial):
            enough, program = middle, trial
        else:
            too_many = middle
    log.info("The node holds %d of the %d useful sensors.", len(program.labels), len(whole.labels))
    return program
