"""ESPHome's own command and host program, its own client, and a relay between the two."""

import asyncio
import hashlib
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest

from kriglet.codegen.esphome import esphome_files
from kriglet.codegen.folder import Export
from kriglet.hil.addresses import KEY_VARIABLE, SECRETS_VARIABLE
from kriglet.hil.toolchain import cache_folder
from kriglet.trainer.core.files import write_file

DOUBLES = Path(__file__).parent / "doubles"
ACTION_REQUEST = 42  # the message's type in ESPHome's API


@pytest.fixture(autouse=True)
def _no_key(monkeypatch, tmp_path):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)
    monkeypatch.delenv(SECRETS_VARIABLE, raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def esphome(tmp_path_factory):
    """`esphome("config", path)` is its output, which must have had that `status`."""
    python = os.environ.get("KRIGLET_ESPHOME_PYTHON", sys.executable)
    command, pipe = [python, "-P", DOUBLES.parent / "launcher.py"], subprocess.PIPE
    outputs = [tmp_path_factory.mktemp("esphome") / name for name in ("out", "err")]

    def run(*arguments, status=0):
        request = [arguments, Path.cwd(), dict(os.environ), outputs]
        print(json.dumps(request, default=str), file=launcher.stdin, flush=True)
        found = int(launcher.stdout.readline())
        out, err = (path.read_text() for path in outputs)
        assert found == status, out + err
        assert "deprecated" not in err
        return out + err

    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as launcher:
        yield run


@pytest.fixture
def exported(frozen, tmp_path):
    """`exported("tree")` is the esphome folder of that frozen export's program."""

    def write(name, **changes):
        program = replace(Export.open(frozen / f"export-{name}").program, **changes)
        for path, content in esphome_files(program, "Model_1", "d1_mini", None).items():
            write_file(tmp_path / name / path, content)
        return tmp_path / name / "esphome"

    return write


@pytest.fixture(scope="session")
def git_source(tmp_path_factory, need):
    """`external_components:` for a local repository with this one's files, as they are now."""
    need("git")
    root, copy = Path(__file__).parents[2], tmp_path_factory.mktemp("repository")
    for folder in ("components", "firmware"):
        shutil.copytree(root / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in ("init -q", "add .", "commit -qm files"):
        subprocess.run([*git, *command.split()], cwd=copy, check=True)
    return [{"source": {"type": "git", "url": copy.as_uri()}}]


@pytest.fixture(scope="session")
def build_host(esphome, need):
    """From a YAML file to its program. Objects are kept, since ESPHome's take most of the time."""
    need("g++")

    def build(path):
        esphome("compile", "--only-generate", path)
        (source,) = path.parent.glob(".esphome/build/*/src")
        headers = [p for p in sorted(source.rglob("*.h")) if not p.name.startswith("build_info")]
        own = [p for p in headers if p.parent.name == "kriglet"]
        flags = ["-O0", "-DUSE_HOST", "-DESPHOME_LOG_LEVEL=5", f"-I{source}", "-pipe"]
        common = source / "common.h"
        common.write_text('#include "esphome/components/api/api_connection.h"\n')
        shared = b"".join(p.read_bytes() for p in headers if p not in own)
        objects = {}
        for file in [*source.rglob("*.cpp"), *source.rglob("*.c"), DOUBLES / "sandbox.cpp"]:
            is_own = file.parent.name == "kriglet" or file.name == "main.cpp"
            content = [file.read_bytes(), *(p.read_bytes() for p in own if is_own)]
            content += [shared] * (file.suffix == ".cpp" or not is_own)
            key = hashlib.sha256(repr(flags[:3]).encode() + b"".join(content)).hexdigest()[:24]
            objects[file] = cache_folder() / f"esphome-{version('esphome')}" / f"{key}.o"
        missing = {file: kept for file, kept in objects.items() if not kept.exists()}
        cpp = ["g++", "-std=gnu++20", *flags]
        if len(missing) > 3:  # A precompiled header then pays for itself.
            subprocess.run([*cpp, "-xc++-header", common], check=True)
            cpp += ["-include", common]
        for file, kept in missing.items():
            compiler = cpp if file.suffix == ".cpp" else ["gcc", *flags]
            strict = ["-Wall", "-Werror"] * (file.parent.name == "kriglet")
            kept.parent.mkdir(exist_ok=True)
            partial = kept.with_suffix(f".{os.getpid()}")
            subprocess.run([*compiler, *strict, "-c", file, "-o", partial], check=True)
            partial.replace(kept)
        program = path.with_suffix("")
        wrapped = "-Wl,--wrap=bind,--wrap=sendto,--wrap=time"
        subprocess.run(["g++", *objects.values(), wrapped, "-o", program], check=True)
        return program

    return build


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class HostNode:
    """A running program, with a client that hears its entities as Home Assistant would."""

    def __init__(self, program, home, hub=0):
        self.program, self.home, self.port, self.hub = program, home, free_port(), hub
        self.address = f"esphome://127.0.0.1:{self.port}"
        self.loop, self.process, self.client, self.marks = asyncio.new_event_loop(), None, None, 0
        home.mkdir()

    def start(self, now=0):
        settings = {"HOME": str(self.home), "PORT": str(self.port), "NOW": str(now)}
        settings["HUB"] = str(self.hub)
        with (self.home / "log").open("a") as log:
            self.process = subprocess.Popen([self.program], env=settings, stdout=log)
        for _ in range(500):
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return self
            time.sleep(0.02)
        raise TimeoutError((self.home / "log").read_text())

    def stop(self, gently=False):
        """Gently, it shuts down as before a deep sleep. Otherwise the power fails."""
        if self.client:
            self.loop.run_until_complete(self.client.disconnect(force=True))
        self.client = None
        (self.process.terminate if gently else self.process.kill)()
        self.process.wait()

    def close(self):
        self.stop()
        self.loop.close()

    def do(self, action=None, **values):
        """Run one of the test's actions, and return each entity's state by its name."""
        return self.loop.run_until_complete(asyncio.wait_for(self._do(action, values), 20))

    async def _do(self, action, values):
        if not self.client:
            await self._connect()
        if action:
            await self.client.execute_service(self.actions[action], values)
        self.marks += 1
        await self.client.execute_service(self.actions["mark"], {"serial": self.marks})
        while self.states.get("mark") != self.marks or len(self.states) < len(self.names):
            await asyncio.sleep(0.002)
        return dict(self.states)

    async def _connect(self):
        from aioesphomeapi import APIClient

        def hear(state):
            self.states[self.names[state.key]] = float(
                "nan" if state.missing_state else state.state
            )

        self.client, self.states = APIClient("127.0.0.1", self.port, provide_time=False), {}
        await self.client.connect(login=True)
        entities, actions = await self.client.list_entities_services()
        self.names = {entity.key: entity.name for entity in entities}
        self.actions = {action.name: action for action in actions}
        self.client.subscribe_states(hear)


@pytest.fixture
def start_host(tmp_path):
    with ExitStack() as stack:
        homes = (tmp_path / f"home-{number}" for number in range(99))
        yield lambda program, now=0, hub=0: stack.enter_context(
            closing(HostNode(program, next(homes), hub))
        ).start(now)


class Relay:
    """Passes the API's messages to a node. With a `key`, it takes the node's part in the
    encryption. `on_action(number, has_arrived)` may return True to drop the connection."""

    def __init__(self, node, key=None, on_action=lambda *_: False):
        self.node, self.key, self.on_action, self.actions = node, key, on_action, 0
        self.server = socket.create_server(("127.0.0.1", 0))
        self.address = f"esphome://127.0.0.1:{self.server.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self.server.shutdown(socket.SHUT_RDWR)
        self.server.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                near, _ = self.server.accept()
                with near, suppress(OSError, EOFError):
                    self._carry(near)

    def _carry(self, near):
        noise = self.key and self._shake_hands(near)
        with socket.create_connection(("127.0.0.1", self.node.port)) as far:
            threading.Thread(target=self._answer, args=(far, near, noise), daemon=True).start()
            with ExitStack() as stack:
                for end in (near, far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    stack.callback(end.shutdown, socket.SHUT_RDWR)
                while True:
                    if noise:
                        message = noise.decrypt(_sealed_frame(near))
                        kind, body = int.from_bytes(message[:2]), message[4:]
                    else:
                        kind, body = _plain_message(near)
                    self.actions += kind == ACTION_REQUEST
                    if kind == ACTION_REQUEST and self.on_action(self.actions, False):
                        return
                    far.sendall(_plain(kind, body))

    def _answer(self, far, near, noise):
        with suppress(OSError, EOFError):
            last = self.actions
            while True:
                kind, body = _plain_message(far)
                if last != (last := self.actions) and self.on_action(last, True):
                    break
                sealed = noise and noise.encrypt(struct.pack(">HH", kind, len(body)) + body)
                near.sendall(_sealed(sealed) if noise else _plain(kind, body))
        with suppress(OSError):
            near.shutdown(socket.SHUT_RDWR)

    def _shake_hands(self, near):
        from cryptography.exceptions import InvalidTag
        from noise.connection import NoiseConnection

        if near.recv(1, socket.MSG_PEEK) != b"\1":
            near.recv(4096)
            near.sendall(_sealed(b"\1Bad indicator byte"))
            raise EOFError
        noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        noise.set_as_responder()
        noise.set_psks(self.key)
        noise.set_prologue(b"NoiseAPIInit\0\0" + _sealed_frame(near))
        noise.start_handshake()
        near.sendall(_sealed(b"\1relay\0"))
        try:
            noise.read_message(_sealed_frame(near)[1:])
        except InvalidTag:
            near.sendall(_sealed(b"\1Handshake MAC failure"))
            raise EOFError from None
        near.sendall(_sealed(b"\0" + noise.write_message()))
        return noise


def _exactly(end, count):
    data = end.recv(count, socket.MSG_WAITALL) if count else b""
    if len(data) < count:
        raise EOFError
    return data


def _plain_message(end):
    def number():
        (byte,) = _exactly(end, 1)
        return byte if byte < 0x80 else byte - 0x80 + 0x80 * number()

    _, size, kind = number(), number(), number()
    return kind, _exactly(end, size)


def _plain(kind, body):
    def number(value):
        return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + number(value >> 7)

    return b"\0" + number(len(body)) + number(kind) + body


def _sealed_frame(end):
    return _exactly(end, int.from_bytes(_exactly(end, 3)[1:]))


def _sealed(data):
    return b"\1" + len(data).to_bytes(2) + data


@pytest.fixture
def relay():
    with ExitStack() as stack:
        yield lambda *given, **named: stack.enter_context(closing(Relay(*given, **named)))
