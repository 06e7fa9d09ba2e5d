"""`counts`: log densities of sparse counts, the time to fit, and the node's costs.

Name parts to run only those: montevideo, speed, device. The Melbourne counts are
VicRoads', and the Montevideo boardings are STM Montevideo's.
"""

import logging
import resource
import sys
import time

import pandas as pd
from datasets import FOLDER
from markdown_table import print_table
from network import MELBOURNE, MONTEVIDEO, device_table, melbourne

from kriglet import CountModel

BOARDINGS = FOLDER / "montevideo" / "boardings_hourly.csv.gz"


def montevideo_table() -> None:
    result = CountModel().evaluate(BOARDINGS, MONTEVIDEO[0], links=MONTEVIDEO[1])
    rows = [
        [row["method"], f"{row['log_density']:.4f}", f"{row['rmse']:.3f}", f"{row['coverage']:.1%}"]
        for row in result["methods"][:3]
    ]
    title = f"Montevideo, last {result['test_days']} days"
    print_table([title, "log density", "RMSE", "95 % intervals cover"], rows)


def speed_table() -> None:
    """Processor time of `fit`. The longer record is simulated from the model of the real one."""

    def timed(name: str, model: CountModel, table: pd.DataFrame) -> CountModel:
        start = time.process_time()
        model.fit(table, MONTEVIDEO[0], links=MONTEVIDEO[1])
        times.append(time.process_time() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([name, f"{times[-1]:.1f}", f"{times[-1] / times[0]:.1f}", f"{peak:.2f}"])
        return model

    table, times, rows = pd.read_csv(BOARDINGS), [], []
    CountModel().fit(table.iloc[:72, :4])  # Loads the compiled filter.
    model = timed("Laplace EM, 31 days", CountModel(), table)
    longer = pd.DataFrame(model.simulate(310)).rename(columns={"time": "hour_index"})
    timed("Laplace EM, 310 days", CountModel(), longer)
    timed("Laplace EM, 31 days, 40 stops", CountModel(), table.iloc[:, :41])
    timed("Monte Carlo EM, the same", CountModel("mcem"), table.iloc[:, :41])
    print_table(["675 stops", "seconds", "relative", "peak GB so far"], rows)


def on_device() -> None:
    table, training = melbourne()
    device_table(CountModel(forecaster="pooled").fit(training, MELBOURNE), table)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {
        "montevideo": montevideo_table,
        "speed": speed_table,
        "device": on_device,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
