"""CPU seconds of whole commands, imports included: `export` and `report` of UK traffic, and `demo`.

python benchmarks/commands.py
"""

import tempfile
from contextlib import chdir

from datasets import FOLDER
from markdown_table import print_table
from startup import KRIGLET, cpu_seconds


def main() -> None:
    counts = (FOLDER / "uk_traffic" / "aadf_2017.csv.gz").resolve()
    commands = [("export", "uk.kriglet", "-o", "node"), ("report", "uk.kriglet"), ("demo",)]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        cpu_seconds(KRIGLET, "demo")  # Fills the caches of compiled code.
        cpu_seconds(
            KRIGLET, "train", "tree", counts, "--target", "all_motor_vehicles", "-o", "uk.kriglet"
        )
        rows = ([command[0], f"{cpu_seconds(KRIGLET, *command):.1f}"] for command in commands)
        print_table(["Command", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
