"""A faulty line gives no wrong answer and no hang: a share of benchmarks/robustness.py."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
from faulty_line import Faults, faulty_line
from pseudo_terminal import powered

from kriglet.codegen.folder import Export
from kriglet.codegen.program import RESTART, Call
from kriglet.hil import link
from kriglet.hil.device import open_device
from kriglet.hil.emulators import emulated_node
from kriglet.hil.update import push
from kriglet.trainer.core.errors import CheckError, DeviceError

NOISY = Faults(drop=2e-4, flip=2e-4, repeat=2e-4)
EXPORTS = sorted((Path(__file__).parents[1] / "frozen").glob("export-*"))


@pytest.fixture(scope="module")
def node(field):
    with emulated_node("host", field.path, blank=True) as built:
        yield built


@pytest.fixture
def through(node):
    @contextmanager
    def connected(export, faults):
        with faulty_line(node, Faults()) as line, open_device(line.port) as device:
            push(export, device)
            line.faults = faults
            yield line, device

    return connected


def calls_of(export, count):
    return [call for check in export.program.checks(count, seed=3) for call in check.calls]


def test_noise_resets_and_unplugging_change_no_answer(through, field):
    calls = calls_of(field, 4000)
    with through(field, replace(NOISY, reset=0.01, unplug=0.005)) as (line, device):
        line.order("reset")
        line.order("unplug")
        assert device.run(calls) == field.program.reference(calls)
    assert all(line.counts[fault] for fault in ("drop", "flip", "repeat", "reset", "unplug"))
    assert not line.counts["overflow"]


@pytest.mark.parametrize("path", EXPORTS, ids=lambda path: path.name)
def test_a_reset_between_two_runs_loses_no_state(through, path):
    export = Export.open(path)
    calls = export.program.checks(100, seed=3)[0].calls[:60]
    third, answers = len(calls) // 3, []
    with through(export, NOISY) as (line, device):
        for part in (calls[:third], calls[third : 2 * third], calls[2 * third :]):
            answers += device.run(part)
            line.order("reset")
        assert answers == export.program.reference(calls)
        if calls[0].operation == RESTART:
            device.identify()
            line.order("reset")
            with pytest.raises(DeviceError, match="lost a state"):
                for call in calls[1:2] * 3:
                    device.run([call])
    assert line.counts["reset"] >= 2


def test_a_call_longer_than_the_fifo_goes_in_acknowledged_parts(through, field):
    calls = [Call(1, (2**62,) * 48)] * 20
    with through(field, NOISY) as (line, device):
        assert device.run(calls) == field.program.reference(calls)
    assert not line.counts["overflow"]


@pytest.mark.parametrize("fault", ["reset", "unplug"])
@pytest.mark.parametrize("command", [link.BEGIN, link.WRITE, link.COMMIT])
def test_a_push_outlasts_noise_and_a_restart(
    through, field, other_field, monkeypatch, fault, command
):
    with through(field, NOISY) as (line, device):
        request, due = device.link.request, [fault]

        def troubled(sent, *arguments, **settings):
            if sent == command and due:
                line.order(due.pop())
            return request(sent, *arguments, **settings)

        monkeypatch.setattr(device.link, "request", troubled)
        assert push(other_field, device)["changed"]
        calls = calls_of(other_field, 50)
        assert device.run(calls) == other_field.program.reference(calls)
    assert line.counts[fault] == 1


def test_a_node_that_restarts_at_every_call_is_given_up_on(through, field, monkeypatch):
    with through(field, Faults()) as (line, device):
        request = device.link.request
        monkeypatch.setattr(device.link, "request", lambda *a: line.order("reset") or request(*a))
        with pytest.raises(DeviceError, match="keeps restarting"):
            device.run(calls_of(field, 10))


def test_a_cable_that_stays_out_is_an_error(node, field, impatient):
    with faulty_line(node, Faults()) as line:
        opened = link.Link(line.port)
    with pytest.raises(DeviceError, match="unplugged"):
        opened.greet()


def test_another_board_on_the_same_port_is_noticed(field, other_field, start_node, tmp_path):
    port, elsewhere = tmp_path / "port", start_node(other_field)
    with open_device(elsewhere):  # so it does not say that it restarted
        pass
    with emulated_node("host", field.path) as first:
        power = powered(first)
        port.symlink_to(power.__enter__())
        with open_device(str(port)) as device:
            port.unlink()
            port.symlink_to(elsewhere)
            power.__exit__(None, None, None)
            with pytest.raises(CheckError, match="another model"):
                device.run(calls_of(field, 10))
