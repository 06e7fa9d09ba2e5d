"""How long `export` and `report` take for UK traffic, and `demo`, beside an earlier commit.

python benchmarks/beside_release.py [COMMIT]

Each commit works on the model that it trains itself, with warm caches. The commands are timed
whole, with their imports; the export is timed within Python.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from datasets import FOLDER

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "3541790"
_MAIN = "import sys; from kriglet.cli.main import main; sys.exit(main())"
_EXPORT = """import time, kriglet
model = kriglet.load("traffic.kriglet")
kriglet.export(model, "small", flash="4K")
started = time.perf_counter()
size = kriglet.export(model, "node").summary["blob_bytes"]
print(time.perf_counter() - started, size / 1024)"""


def measured(path: str) -> list[float]:
    """The export's seconds and KB, then the report's and the demo's seconds."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> str:
            command, environment = (
                [sys.executable, "-c", *arguments],
                os.environ | {"PYTHONPATH": path},
            )
            done = subprocess.run(
                command, env=environment, cwd=folder, check=True, capture_output=True
            )
            return done.stdout.decode()

        def seconds(*arguments: str) -> float:
            started = time.perf_counter()
            run(_MAIN, *arguments)
            return time.perf_counter() - started

        table = str(FOLDER / "uk_traffic" / "aadf_2017.csv.gz")
        seconds("demo")
        seconds("train", "tree", table, "--target", "all_motor_vehicles", "-o", "traffic.kriglet")
        return [
            *map(float, run(_EXPORT).split()),
            seconds("report", "traffic.kriglet"),
            seconds("demo"),
        ]


def main() -> None:
    commit = sys.argv[1] if len(sys.argv) > 1 else FIRST_RELEASE
    print("| | `export`, s | Blob, KB | `report`, s | `demo`, s |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch, "kriglet")
        package.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
        shutil.copytree(package / "api", package, dirs_exist_ok=True)
        before, after = measured(scratch), measured("")
    ratios = [old / new for old, new in zip(before, after, strict=True)]
    for name, row in {commit: before, "this checkout": after, "ratio": ratios}.items():
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in row) + " |")


if __name__ == "__main__":
    main()
