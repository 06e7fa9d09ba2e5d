"""Fixtures for the whole suite."""

import json
import os
import runpy
import shutil
from dataclasses import dataclass
from pathlib import Path

# Workers already fill the cores; BLAS threads on top of them only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets. Tests that use it are marked `real_data`."""
    folder = Path(os.environ.get("KRIGLET_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no data sets in {folder}; set KRIGLET_DATA")
    return folder


@pytest.fixture(scope="session")
def frozen():
    """Files that a release stored. They are never regenerated."""
    return ROOT / "tests" / "frozen"


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """A folder with the tables of tiny_tables.py."""
    folder = tmp_path_factory.mktemp("tiny")
    runpy.run_path(ROOT / "tests" / "tiny_tables.py")["write_tiny_tables"](folder)
    return folder


@pytest.fixture(scope="session")
def need():
    """`need("sumo")` skips without that program, but fails under `make test`, which installs it."""

    def check(*programs):
        for program in programs:
            if not shutil.which(program):
                stop = pytest.fail if os.environ.get("KRIGLET_REQUIRE_TOOLS") else pytest.skip
                stop(f"{program} is not installed")

    return check


@pytest.fixture(params=["host", "qemu"])
def emulated(request, need):
    """The name of each device that needs no board."""
    if request.param == "qemu":
        need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    return request.param


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run `kriglet` in this process: `cli("info", path, "--json").json`."""
    from kriglet.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


def pytest_collection_modifyitems(items):
    # The longest test starts first, or it would end alone on one core.
    items.sort(key=lambda item: item.path.name != "test_mutants.py")
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.real_data)
