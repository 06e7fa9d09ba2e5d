"""Finds the best forecasting program that fits a node's flash and its room for state.

It tries the adaptive forecaster, the pooled one, and then the Kalman filter alone. The first that
fits gets as many links (sensors that inform each served one) as there is room for.
"""

import logging
from collections.abc import Callable
from typing import TypeVar

from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.network.reduced import MAX_LINKS, MAX_SERVED
from kriglet.codegen.program import over_budget
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.fitted import FittedNetwork

log = logging.getLogger(__name__)

# The most 64-bit words of state: for one served sensor without a learner (the ESP8266's 512 bytes
# of RTC memory) and with one; and for any model.
RTC_WORDS, LEARNING_WORDS, MAX_STATE_WORDS = 64, 256, 706
FILTER, POOLED, ADAPTIVE = range(3)  # what a node forecasts with
_WITHOUT = {  # for a warning: what is lost without each kind
    POOLED: "the node can neither judge its readings nor follow a shift of level",
    ADAPTIVE: "the node does not keep learning, takes no inputs and raises no alarm",
}
_P = TypeVar("_P", bound=NetworkProgram)


def check_served(count: int) -> None:
    if count > MAX_SERVED:
        raise InputError(
            f"a node serves {MAX_SERVED} sensors at most. Share them among more nodes."
        )


def largest_within(budget: int, build: Callable[[int, int], _P], trained: FittedNetwork) -> _P:
    """The best program in `budget` bytes, from `build(most links a sensor, forecaster kind)`."""
    has = {ADAPTIVE: trained.learners, POOLED: trained.pooled, FILTER: trained.is_trained}
    return _search(budget, build, [kind for kind in has if has[kind]])


def _search(budget: int, build: Callable[[int, int], _P], kinds: list[int]) -> _P:
    """The first kind of forecaster that fits, with the most links that do, by bisection."""

    def fits(program: _P) -> bool:
        for_one = LEARNING_WORDS if program.learners else RTC_WORDS
        room = for_one if len(program.served) == 1 else MAX_STATE_WORDS
        return len(program.blob.data) <= budget and program.state_words <= room

    whole = build(MAX_LINKS, kinds[0])
    if fits(whole):
        return whole
    program = build(1, kinds[0])
    size, too_large = len(program.blob.data), len(program.blob.data) > budget
    if not fits(program) and len(kinds) > 1:
        simpler = _search(budget, build, kinds[1:])
        if too_large:
            log.warning(
                "In this budget %s. Pass --flash %dK or more.", _WITHOUT[kinds[0]], -(-size // 1024)
            )
        else:
            log.warning("With so many sensors %s. Serve three at most.", _WITHOUT[kinds[0]])
        return simpler
    if too_large:
        raise over_budget(budget, size)
    if not fits(program):
        raise InputError(
            "a node has no room to learn so many sensors. Name three at most with --serve."
        )
    enough, too_many = 1, MAX_LINKS
    while too_many - enough > 1:
        trial = build(middle := (enough + too_many) // 2, kinds[0])
        if fits(trial):
            enough, program = middle, trial
        else:
            too_many = middle
    log.info("The node holds %d of the %d useful sensors.", len(program.labels), len(whole.labels))
    return program
