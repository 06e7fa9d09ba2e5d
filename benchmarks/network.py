"""What counts.py and spacetime.py share: the data, and a month on each device."""

import tempfile

import numpy as np
import pandas as pd
from datasets import FOLDER
from markdown_table import print_table

from kriglet import connect, export
from kriglet.codegen.network.checks import run_check
from kriglet.codegen.network.reference import ASK, OBSERVE
from kriglet.hil.emulators import INSTRUCTIONS_PER_TICK
from kriglet.trainer.network.data.readings import ColumnRoles
from kriglet.trainer.network.model import NetworkModel

MELBOURNE = FOLDER / "melbourne" / "sensors.csv"
MONTEVIDEO = (FOLDER / "montevideo" / "stops.csv", FOLDER / "montevideo" / "links.csv")
SPLIT = "2006-10-23"


def melbourne() -> tuple[pd.DataFrame, pd.DataFrame]:
    """October 2006, and its training days."""
    table = pd.read_csv(FOLDER / "melbourne" / "counts_hourly.csv", parse_dates=["time"])
    return table, table[table["time"] < SPLIT]


def next_hour(forecasts: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """The forecasts that are scored, each with its `value` and `error`."""
    truth = table.melt("time", var_name="sensor").dropna()
    both = forecasts.astype({"time": truth["time"].dtype}).merge(truth)
    time = both["time"]
    both = both[(time >= SPLIT) & (time.dt.day_of_week < 5) & (time.dt.hour > 0)]
    return both.assign(error=both["mean"] - both["value"])


def device_table(model: NetworkModel, table: pd.DataFrame) -> None:
    """The busiest sensor with no holes, through all of October."""

    def error(forecasts: pd.DataFrame) -> float:
        return float(np.sqrt(np.mean(next_hour(forecasts, table)["error"] ** 2)))

    readings = model.network().reader.read(table, None, ColumnRoles())
    own = pd.DataFrame(model.forecast(table))
    with tempfile.TemporaryDirectory() as folder:
        exported = export(model, folder, serve=[table.iloc[:, 1:].dropna(axis=1).sum().idxmax()])
        program = exported.program
        check = run_check(program, "month", program.schedule(readings, 1))
        expected, operations = program.reference(check.calls), np.array([c[0] for c in check.calls])
        with connect(exported, "qemu") as device:
            answers = device.run(check.calls)
            spent = np.array(device.time(check.calls)) * INSTRUCTIONS_PER_TICK
            stack = device.stack_bytes()
    unlike = sum(a != b for a, b in zip(answers, expected, strict=True))
    first, *_, last = (np.nanmax(part) for part in np.array_split(check.errors(answers), 4))
    node = error(pd.DataFrame(program.forecast(readings, 1, lambda _: answers)))
    alone = error(own[own["sensor"] == program.served[0]])
    rows = [
        ["Answers unlike the reference's", f"{unlike} of {len(answers):,}"],
        ["Largest error from the floats, first and last week", f"{first:.4f}, {last:.4f}"],
        [f"RMSE at {program.served[0]}, device and workstation", f"{node:.2f}, {alone:.2f}"],
        ["`loss`", f"{exported.summary['loss']:.2%}"],
        ["Instructions a reading", f"{spent[operations == OBSERVE].mean():,.0f}"],
        ["Instructions a forecast", f"{spent[operations == ASK].mean():,.0f}"],
        [
            f"Instructions a step, with {len(program.labels)} sensors",
            f"{spent.sum() / len(table):,.0f}",
        ],
        ["State, bytes", f"{exported.summary['state_bytes']:,}"],
        ["Stack of the whole node, bytes", f"{stack:,}"],
        ["Blob, bytes", f"{exported.summary['blob_bytes']:,}"],
    ]
    print_table([f"Melbourne, {len(table)} steps", "measured"], rows)
