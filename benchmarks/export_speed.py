"""How long `export` takes for UK traffic with no --flash, beside an earlier commit.

python benchmarks/export_speed.py [COMMIT]

Each runs in a process of its own, on the model that it trains itself, after a first export has
loaded its libraries. The time is the processor's, so that a busy machine matters less.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "3541790"


def timed() -> None:
    import datasets

    import kriglet

    data = datasets.traffic_2014_major()
    model = kriglet.GaussianModelTree().fit(data.X, data.y)
    with tempfile.TemporaryDirectory() as folder:
        kriglet.export(model, folder, flash="4K")
        start = time.process_time()
        summary = kriglet.export(model, folder).summary
        print(f"{time.process_time() - start:.1f} | {summary['blob_bytes'] / 1024:.0f} |")


def main() -> None:
    commit = sys.argv[1] if len(sys.argv) > 1 else FIRST_RELEASE
    print("| | CPU seconds | Blob KB |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch, "kriglet")
        package.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
        shutil.copytree(package / "api", package, dirs_exist_ok=True)
        for name, path in ((commit, scratch), ("this checkout", "")):
            print(f"| {name} | ", end="", flush=True)
            command = [sys.executable, __file__, "--timed"]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)


if __name__ == "__main__":
    timed() if sys.argv[1:] == ["--timed"] else main()
