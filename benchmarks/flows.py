"""Flow patterns: recovery in simulations, speed, real and simulated junctions, and the node.

    python benchmarks/flows.py [recovery] [noise] [speed] [crossroads] [junction] [device]

With no argument it runs every part. Seconds are processor time on one thread.
"""

import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from datasets import FOLDER
from markdown_table import print_table
from scipy.linalg import cho_factor, cho_solve
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from threadpoolctl import threadpool_limits

from kriglet.codegen.export import export
from kriglet.codegen.switch import probes
from kriglet.hil.device import connect
from kriglet.hil.verification import verify
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.flows.chain import Chain, assign
from kriglet.trainer.flows.exact import ExactFields
from kriglet.trainer.simulated.flows import simulate
from kriglet.trainer.tables import Table, read_table

JUNCTION = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "flows_junction.py"))
SCRATCH = tempfile.TemporaryDirectory()
Result = TypeVar("Result")


class BlockInverse:
    """The paper's own update (its equations 20, 21, 40 and 41): each pattern keeps
    Λ = (K ⊗ Ω + σ²I)⁻¹ whole, and grows it by the Schur complement."""

    def __init__(self, prior: ExactFields) -> None:
        self.kernel, self.noise = prior.kernel, prior.noise
        self.omega = prior.variance * np.array([[1, prior.correlation], [prior.correlation, 1]])
        self.patterns = [(np.zeros((0, 2)), np.zeros(0), np.zeros((0, 0)))]

    def evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        y = velocities.ravel()
        own = np.kron(self.kernel(positions, positions), self.omega) + self.noise * np.eye(len(y))
        self.frame, self.blocks, densities = (positions, y), [], []
        for points, values, inverse in self.patterns:
            cross = np.kron(self.kernel(points, positions), self.omega)
            gain = inverse @ cross
            factor, error = cho_factor(own - cross.T @ gain), y - gain.T @ values
            fit = error @ cho_solve(factor, error) + len(y) * np.log(2 * np.pi)
            densities.append(-fit / 2 - np.log(factor[0].diagonal()).sum())
            self.blocks.append((gain, factor))
        return np.array(densities)

    def absorb(self, pattern: int) -> None:
        if pattern == len(self.patterns) - 1:
            self.patterns.append(self.patterns[-1])
        (points, values, inverse), (gain, factor) = self.patterns[pattern], self.blocks[pattern]
        corner = cho_solve(factor, np.eye(gain.shape[1]))
        side = -gain @ corner
        grown = np.block([[inverse - side @ gain.T, side], [side.T, corner]])
        positions, y = self.frame
        self.patterns[pattern] = np.vstack([points, positions]), np.append(values, y), grown


def timed(work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def recovery() -> None:
    runs = [(run, FlowPatterns().fit(run.table)) for run in map(simulate, range(20))]
    scores = [adjusted_rand_score(run.labels, model.labels_) for run, model in runs]
    eights = sum(model.n_patterns_ == 8 for _, model in runs)
    noise = np.median([model.summary()["noise"] for _, model in runs])
    print_table(
        ["Seeds", "With exactly 8 patterns", "Median ARI", "Lowest ARI", "Median noise"],
        [[len(runs), eights, f"{np.median(scores):.3f}", f"{min(scores):.3f}", f"{noise:.3f}"]],
    )


def noise() -> None:
    run, rows = simulate(0), []
    for sigma, papers in ((0.2, 100), (0.5, 25), (1, 8), (2, 7), (5, 5)):
        model, seconds = timed(FlowPatterns(method="exact", noise_std=sigma).fit, run.table)
        score = adjusted_rand_score(run.labels, model.labels_)
        likelihood = f"{model.summary()['log_likelihood']:,.0f}"
        rows.append(
            [sigma, model.n_patterns_, papers, likelihood, f"{score:.2f}", f"{seconds:.1f}"]
        )
    print_table(["σ", "Patterns", "In the paper", "Log-likelihood", "ARI", "Seconds"], rows)


def speed() -> None:
    table = read_table(simulate(0).table)
    fast = float(np.median([timed(FlowPatterns().fit, table)[1] for _ in range(5)]))
    exact, exact_seconds = timed(FlowPatterns(method="exact").fit, table)
    learner, chain = BlockInverse(exact._fit.fields), Chain()
    frames = exact._framing.frames(table, exact._history.sites)[0]
    labels, block = timed(lambda: [assign(chain, learner, f, True, 500)[0] for f in frames])
    if labels != exact.labels_.tolist():
        raise SystemExit("The block inverse and the exact method disagree.")
    seconds = {
        "The paper's growing block inverse, given the kernel": block,
        "`--method exact`": exact_seconds,
        "The default": fast,
    }
    rows = [[name, f"{s:.2f}", f"{block / s:.0f}"] for name, s in seconds.items()]
    print_table(["100 frames", "Seconds", "Times as fast"], rows)

    tables = {count: read_table(simulate(0, frames=count).table) for count in (1_000, 10_000)}
    fits = {count: timed(FlowPatterns().fit, table) for count, table in tables.items()}
    rows = [
        [f"{count:,}", str(model.n_patterns_), f"{s:.1f}", f"{s / fits[1_000][1]:.1f}"]
        for count, (model, s) in fits.items()
    ]
    print_table(["Frames", "Patterns", "Seconds", "Over 1,000 frames"], rows)


def recording(name: str) -> Table:
    return read_table(FOLDER / "crossroads" / f"tracks_{name}.csv")


def crossroads() -> None:
    rows = []
    for name in "ab":
        for row in FlowPatterns().evaluate(recording(name))["methods"]:
            scores = [f"{row[key]:.3f}" for key in ("log_density", "rmse", "coverage")]
            rows.append([name, row["method"], row["patterns"], *scores])
    print_table(["Recording", "Method", "Patterns", "Log density", "RMSE", "95 % coverage"], rows)


@cache
def junction_runs() -> tuple[Table, Table]:
    """20 minutes to train on, and 15 of another run to test on."""
    run, folder = JUNCTION["simulate_junction"], Path(SCRATCH.name)
    return read_table(run(folder / "first", 1200)), read_table(run(folder / "second", 900, 1))


@cache
def junction_model(most: int | None = None, dynamics: bool = True) -> FlowPatterns:
    return FlowPatterns(max_patterns=most, dynamics=dynamics).fit(junction_runs()[0])


def junction() -> None:
    models = {
        "The default": junction_model(),
        "`--max-patterns 4`": junction_model(4),
        "DP-GP": junction_model(dynamics=False),
    }
    rows = []
    for name, model in models.items():
        counts = np.zeros((model.n_patterns_, len(JUNCTION["PHASES"])))
        np.add.at(counts, (model.labels_, JUNCTION["phase_at"](model.times_)), 1)
        found = model.recognise(junction_runs()[1])
        phases = JUNCTION["phase_at"](found.time)
        right = np.mean(counts.argmax(axis=1)[found.pattern] == phases)
        scores = [
            f(phases, found.pattern) for f in (adjusted_rand_score, normalized_mutual_info_score)
        ]
        rows.append([name, model.n_patterns_, f"{right:.1%}", *(f"{s:.2f}" for s in scores)])
    print_table(
        ["Model", "Patterns", "Phase named rightly", "ARI", "Normalised mutual information"], rows
    )


def device() -> None:
    whole = read_table(simulate(0, patterns=16, frames=1000, points=30, stay=0.5).table)
    early = whole.numbers("time") < 500
    cases = {"Simulation": (FlowPatterns().fit(whole.take(early)), whole.take(~early))}
    for name, other in ("ab", "ba"):
        cases[f"Crossroads {name}"] = FlowPatterns().fit(recording(name)), recording(other)
    cases["SUMO junction"] = junction_model(), junction_runs()[1]
    rows = []
    for name, (model, unseen) in cases.items():
        exported = export(model, Path(SCRATCH.name) / name)
        program: Any = exported.program
        frames = model._framing.frames(unseen, model._history.sites)[0]
        calls = probes.frame_calls(frames, program.reduced.grid, program.decimals)
        expected, mismatches = program.reference(calls), 0
        for emulator in ("host", "qemu"):
            with connect(exported, emulator) as node:
                answers, result = node.run(calls), verify(exported, node, queries=500)
            mismatches += sum(a != b for a, b in zip(answers, expected, strict=True))
            if not result.passed:
                raise SystemExit(f"{name} failed on {emulator}: {result.summary['failures'][0]}")
        patterns = np.array([answer.values[0] for answer in answers if answer.values])
        filters = model.description().filter, program.reduced.filter()
        same = [f"{np.mean(f.recognise(frames, 1).pattern == patterns):.2%}" for f in filters]
        costs = result.summary
        frame = 30 * costs["max_instructions_per_query"] + costs["max_instructions_to_end_frame"]
        size = f"{costs['blob_bytes'] / 1024:.0f} KB"
        rows.append(
            [name, model.n_patterns_, size, len(patterns), mismatches, *same, f"{frame:,.0f}"]
        )
    header = ["Model", "Patterns", "Blob", "Frames", "Mismatches", "Same as trained"]
    print_table([*header, "Same as reduced", "Instructions for 30 vehicles"], rows)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (recovery, noise, speed, crossroads, junction, device)}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"{unknown.pop()} is not a part. Name some of: {', '.join(parts)}.")
    with SCRATCH, threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
