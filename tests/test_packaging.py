"""Installed outside the checkout, from a wheel and from a git URL, the demo works."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = ["api", "trainer", "codegen", "firmware", "hil", "cli"]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **settings):
    result = subprocess.run(command, capture_output=True, text=True, **settings)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture(scope="module")
def project(tmp_path_factory, need):
    need("git")
    folder = tmp_path_factory.mktemp("project")
    for name in SOURCES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore", "Makefile"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "test", "--no-gpg-sign"]):
        run(*git, *step)
    return folder


@pytest.fixture(scope="module")
def dist(project, need):
    need("make")
    offline = {"PIP_NO_BUILD_ISOLATION": "0", "PIP_NO_INDEX": "1"}  # to pip, 0 means no isolation
    run("make", "dist", f"BIN={Path(sys.executable).parent}", cwd=project, env=os.environ | offline)
    return project / "dist"


def test_the_arduino_zip_is_the_library_in_one_folder(dist):
    library = ROOT / "firmware" / "library"
    with zipfile.ZipFile(dist / f"kriglet-arduino-{version('kriglet')}.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist() if name[-1] != "/"}
    assert files.pop("kriglet/LICENSE") and "kriglet/library.properties" in files
    sources = filter(Path.is_file, library.rglob("*"))
    assert files == {f"kriglet/{path.relative_to(library)}": path.read_bytes() for path in sources}


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_demo_verifies_a_node(project, dist, tmp_path, need, origin):
    need("qemu-system-xtensa")
    source = f"git+{project.as_uri()}"
    if origin == "wheel":
        (source,) = dist.glob("*.whl")
    # The new environment borrows the dependencies, but not the link to the checkout.
    home = tmp_path / "env"
    venv.create(home, symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    run(*PIP, "install", *OFFLINE, "--no-compile", "--ignore-installed", "--prefix", home, source)
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert {p.name for p in packages.iterdir() if not p.suffix} == {"kriglet"}
    for name in SOURCES[1:]:
        shipped = {p.relative_to(packages / "kriglet") for p in packages.glob("kriglet/**/*")}
        assert {p.relative_to(project) for p in (project / name).rglob("*.*")} <= shipped

    python, environment = home / "bin/python", dict(os.environ)
    where = run(python, "-c", "import kriglet.hil as m; print(m.__file__)", cwd=tmp_path).stdout
    assert where.startswith(str(packages))
    if origin == "git":  # this one has no emulator, and must say so
        tools = tmp_path / "tools"
        tools.mkdir()
        for tool in ("cc", "as", "ld"):
            (tools / tool).symlink_to(shutil.which(tool))
        environment["PATH"] = str(tools)
    # Both installs hold the same files, so only one pays for the demo's training.
    command = ["demo"] if origin == "wheel" else ["verify", ROOT / "tests/frozen/export-tree"]
    demo = run(python, home / "bin/kriglet", *command, "--json", cwd=tmp_path, env=environment)
    result = json.loads(demo.stdout)
    assert result["passed"] and result["device"] == {"wheel": "qemu", "git": "host"}[origin]
    assert ("Using the host device" in demo.stderr) == (origin == "git")
    assert origin == "git" or "<img" in (tmp_path / result["report"]).read_text()


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from kriglet.cli.main import main; main(['--help']); main(['train', '-h']);"
        "print({'numpy', 'pandas', 'numba', 'matplotlib', 'jinja2'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", script).stdout.endswith("set()\n")
