"""A sketch that is slow to start, or seldom polls, is waited for and never reset."""

import time

import pytest

from kriglet.hil import link, ports
from kriglet.hil.device import Device, open_device
from kriglet.hil.identity import Identity
from kriglet.trainer.core.errors import DeviceError


class Sketch:
    """A port with a clock of its own, to a node whose requests wait in a buffer until it polls.

    setup: seconds until the first poll, in which it prints `chatter`. delay: seconds between polls.
    """

    in_waiting = 0

    def __init__(self, node, setup=0.0, delay=0.0, chatter=b""):
        self.node, self.setup, self.delay, self.chatter = node, setup, delay, chatter
        self.now, self.next_poll, self.waiting, self.resets = 0.0, setup, b"", 0

    def __setattr__(self, name, value):
        if name == "rts" and value:
            self.resets, self.next_poll = self.resets + 1, self.now + self.setup
        vars(self)[name] = value

    def write(self, data):
        self.waiting = (self.waiting + data)[:256]

    def read(self, _count):
        self.now += 0.05
        if self.now < self.next_poll:
            return self.chatter
        self.next_poll = self.now + self.delay
        request, found, rest = self.waiting.lstrip(b"\0").partition(b"\0")
        self.waiting = rest
        if not (found and link.unframe(request)):
            return b""
        self.node.write(b"\0" + request + b"\0")
        reply, give_up = b"", time.monotonic() + 30
        while not reply.strip(b"\0") or not reply.endswith(b"\0"):
            assert time.monotonic() < give_up
            reply += self.node.read(self.node.in_waiting or 1)
        return reply

    def monotonic(self):
        return self.now

    def close(self):
        self.node.close()


@pytest.fixture
def sketch(start_node, field, monkeypatch):
    def plug_in(**habits):
        board = Sketch(ports.open_port(start_node(field)), **habits)
        monkeypatch.setattr(link, "open_port", lambda _: board)
        monkeypatch.setattr(link, "time", board)
        return board

    parse = Identity.parse
    monkeypatch.setattr(Identity, "parse", lambda r: parse(r)._replace(port="arduino", signature=7))
    return plug_in


@pytest.mark.parametrize(
    "habits",
    [
        {"setup": 8},
        {"setup": 17, "chatter": b"."},
        {"delay": 2},
        {"delay": 9},
        {"setup": 6, "delay": 2},
    ],
    ids=str,
)
def test_a_board_that_is_alive_is_waited_for(sketch, field, caplog, habits):
    board, calls = sketch(**habits), field.program.checks(400, seed=0)[0].calls
    with open_device("COM7") as device:
        requests, request = [], device.link.request
        device.link.request = lambda *given: requests.append(given) or request(*given)
        assert device.run(calls) == field.program.reference(calls)
    assert board.resets == 0
    assert ("poll()" in caplog.text) == ("delay" in habits)
    assert len(requests) > 10  # Each takes one poll, and repeats take few more.
    assert board.now < board.setup + 5 + (len(requests) + 25) * (board.delay + 0.05)


def test_a_long_silence_ends_in_one_reset_and_more_patience(sketch, field):
    board = sketch(setup=4)
    board.next_poll = float("inf")  # in its loader
    assert Device(link.Link("COM7"), "COM7").holds(field)
    assert board.resets == 1


@pytest.mark.parametrize(("chatter", "resets", "seconds"), [(b"", 1, 15), (b"21.5\r\n", 0, 20)])
def test_a_sketch_that_never_polls_is_told_to_and_warned_of_flash(sketch, chatter, resets, seconds):
    board = sketch(setup=1000, chatter=chatter)
    with pytest.raises(link.NoKrigletError, match=r"poll\(\).*`kriglet flash`, which overwrites"):
        link.Link("COM7").greet()
    assert (board.resets, board.now) == (resets, pytest.approx(seconds, abs=1))


def test_a_sketch_that_stops_polling_is_told_so(sketch, field):
    board = sketch()
    with open_device("COM7") as device, pytest.raises(DeviceError, match=r"stopped.*poll\(\)"):
        board.next_poll = float("inf")
        device.run(field.program.checks(10, seed=0)[0].calls)
    assert board.resets == 0
