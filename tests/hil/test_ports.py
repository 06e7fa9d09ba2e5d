"""Finding and opening ports, and the likely cause when that fails."""

import errno
import os
from types import SimpleNamespace

import pytest
import serial

from kriglet.hil import link, ports
from kriglet.hil.device import open_device
from kriglet.trainer.core.errors import DeviceError


def usb(port, vid=0x1A86, pid=0x7523):
    return SimpleNamespace(device=port, vid=vid, pid=pid)


def one_line(outcome):
    # The frozen folders lack their trained model, and `verify` remarks on that.
    lines = [line for line in outcome.err.splitlines() if "model.kriglet is missing" not in line]
    assert (outcome.status, len(lines)) == (2, 1), outcome.err
    return lines[0]


def test_the_one_board_is_found_among_other_ports(plugged_in, start_node, field, other_field, cli):
    plugged_in += [usb("a console", None, None), usb("a modem", 1, 2), usb(start_node(field))]
    assert cli("push", other_field.path, "--json").json["device"] == plugged_in[2].device
    assert cli("verify", other_field.path, "--device", "auto", "--queries", 50).status == 0


def test_no_board_and_several_boards_are_told_apart(plugged_in, field, cli):
    assert "cable that carries data" in one_line(cli("flash", field.path))
    plugged_in += [usb("first"), usb("second", 0x10C4, 0xEA60)]
    assert "first (CH340), second (CP210x)" in one_line(cli("push", field.path))


def test_a_wrong_name_lists_what_is_plugged_in(plugged_in, field, cli, tmp_path):
    plugged_in.append(usb("the right one"))
    assert "the right one" in one_line(cli("verify", field.path, "--device", tmp_path / "ttyUSB9"))
    assert "cannot open" in one_line(cli("verify", field.path, "--device", "nonsense://"))


def test_a_file_is_not_taken_for_a_port(field, cli, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for path in (tmp_path / "notes", tmp_path):
        assert "not a serial port" in one_line(cli("push", field.path, "--device", path))
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_busy_port_says_so(terminal, field, cli):
    with serial.Serial(terminal[0], exclusive=True):
        assert "is busy" in one_line(cli("verify", field.path, "--device", terminal[0]))


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "dialout"),
        (serial.SerialException(errno.EBUSY, "could not open port"), "is busy"),
        (serial.SerialException("could not open port 'COM3': PermissionError(13, '')"), "is busy"),
    ],
)
def test_a_port_that_the_system_refuses_gets_its_cause(terminal, monkeypatch, error, cause):
    def refuse(_self):
        raise error

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(DeviceError, match=cause):
        ports.open_port(terminal[0])


@pytest.mark.parametrize(
    ("heard", "cause"),
    [
        (b"", "is silent"),
        (b"temperature: 21.5\r\n" * 150, "other firmware"),
        (b"Fatal exception (3):\r\nepc1=0x40100abc\r\n" * 9, "crashes"),
    ],
)
def test_a_port_that_does_not_answer_gets_a_deadline_and_a_cause(terminal, impatient, heard, cause):
    opened = link.Link(terminal[0])
    os.write(terminal[1], heard)
    with pytest.raises(link.NoKrigletError, match=cause):
        opened.greet()
    opened.close()


def test_a_line_that_echoes_is_named(impatient):
    with pytest.raises(DeviceError, match="echoes"), open_device("loop://"):
        pass


class DirectlyWired:
    """A port whose RTS goes straight to the board's reset, and DTR to GPIO0, as on an ESP-01."""

    def __init__(self, line):
        vars(self).update(line=line, dtr=True, rts=True, state="in reset", banner=b"")

    def __getattr__(self, name):
        return getattr(self.line, name)

    def __setattr__(self, name, level):
        vars(self)[name] = level
        if self.rts or self.state == "in reset":
            state = "in reset" if self.rts else "in its loader" if self.dtr else "running"
            vars(self).update(state=state, banner=b"" if self.rts else b"\x8c\xe2rl")

    def read(self, count):
        banner, vars(self)["banner"] = self.banner, b""
        return banner or self.line.read(count)

    def write(self, data):
        return self.line.write(data) if self.state == "running" else len(data)


def test_a_board_that_opening_holds_in_reset_is_released(start_node, field, monkeypatch):
    monkeypatch.setattr(link, "open_port", lambda port: DirectlyWired(ports.open_port(port)))
    monkeypatch.setattr(link, "_SECONDS_BEFORE_RELEASE", 0.1)
    monkeypatch.setattr(link, "DEADLINE_SECONDS", 1000)  # It need not wait for a long silence.
    with open_device(start_node(field)) as device:
        assert device.holds(field)
        device.link._serial.rts = True  # as when the port is opened again after a pulled cable
        assert device.identify().model_id == field.program.blob.label


def test_doctor_names_what_is_missing(plugged_in, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    found = {row["check"]: row for row in cli("doctor", "--json").json["checks"]}
    assert "apt install qemu-system-misc" in found["QEMU"]["detail"]
    assert {found[name]["status"] for name in ("lx106 compiler", "board")} == {"missing"}
    assert found["esptool"]["status"] == "ok"


def test_doctor_tells_what_a_board_runs_and_what_may_not_be_opened(
    plugged_in, start_node, field, cli, monkeypatch
):
    plugged_in.append(usb(port := start_node(field)))
    outcome = cli("doctor", "--device", port)
    assert outcome.status == 0
    assert f"runs model {field.program.blob.label}, built in" in outcome.out
    monkeypatch.setattr(os, "access", lambda path, _mode: path != port)
    outcome = cli("doctor")
    assert (outcome.status, "dialout" in outcome.out) == (1, True)
