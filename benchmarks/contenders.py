"""What the lx106 benchmarks run: kriglet's engines, and emlearn's forests and networks."""

import tempfile
from collections.abc import Iterable
from contextlib import chdir
from typing import Any, NamedTuple

import numpy as np
from lx106_runner import Measured, measure, render

from kriglet.codegen.field.grid import from_ticks
from kriglet.codegen.regressor.engines import Reduced, engine_of
from kriglet.trainer.core.arrays import FloatArray

with np.errstate():  # importing it makes NumPy raise on every underflow
    import emlearn

SHAPES_IN_C = {
    "exponential": "expf(-s)",
    "matern32": "(1 + 1.7320508f * s) * expf(-1.7320508f * s)",
    "matern52": "(1 + s * (2.236068f + 1.6666667f * s)) * expf(-2.236068f * s)",
    "squared_exponential": "expf(-0.5f * s * s)",
}


class Fold(NamedTuple):
    """Training inputs (n, d) and targets (n,); held-out queries (m, d) and their targets (m,)."""

    X: FloatArray
    y: FloatArray
    queries: FloatArray
    truth: FloatArray


def in_integers(
    reduced: Reduced, spread: FloatArray, X: FloatArray, with_std: bool
) -> tuple[Measured, FloatArray, float]:
    """Run kriglet's engine at X (n, d).

    Returns its costs, (n, 2) means and deviations, and the rounding bound over the target's
    deviation, `spread`.
    """
    engine = engine_of(reduced)
    blob, bound = engine.pack(reduced, scale := engine.scale(reduced, spread))
    words = [f"{word}u" for word in np.frombuffer(blob.data, "<u4")]
    source = render("integer.c.j2", words=words, with_std=with_std, engine=engine.name)
    measured = measure(source, reduced.grid.ticks(X))
    return measured, from_ticks(measured.answers.view("<i8"), scale.decimals), bound / spread[0]


def in_sixteen_bits(fold: Fold) -> Fold:
    """The fold with its inputs scaled to 16-bit integers, as emlearn's forests take them."""
    low, width = fold.X.min(axis=0), np.ptp(fold.X, axis=0)
    X, queries = (
        np.round(np.clip((p - low) / width, -1, 1) * 30_000) for p in (fold.X, fold.queries)
    )
    return fold._replace(X=X, queries=queries)


def best_of(peers: Iterable[Any], fold: Fold) -> Any:
    """The one with the least error on the held-out rows, which favours the peer."""
    fitted = [peer.fit(fold.X, fold.y) for peer in peers]
    return min(fitted, key=lambda peer: np.mean((peer.predict(fold.queries) - fold.truth) ** 2))


def _converted(peer: Any, method: str, name: str) -> str:
    """emlearn's C for a fitted peer. It litters the working folder, so it gets a temporary one."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return str(emlearn.convert(peer, method=method).save(name=name))


def as_forest(forest: Any, queries: FloatArray) -> Measured:
    """Run emlearn's C for a forest, at queries from `in_sixteen_bits`."""
    code = _converted(forest, "inline", "forest")
    measured = measure(
        render("forest.c.j2", code=code, inputs=queries.shape[1]), queries.astype("<i2")
    )
    # emlearn rounds thresholds to integers, which moves the few queries that lie on one.
    assert (
        np.isclose(measured.answers.view("<f4")[:, 0], forest.predict(queries), rtol=1e-4).mean()
        > 0.8
    )
    return measured


def as_network(network: Any, queries: FloatArray) -> Measured:
    """Run emlearn's C for an MLP, at queries that are already standardised."""
    code = _converted(network, "loadable", "network")
    source = render("network.c.j2", code=code, inputs=queries.shape[1])
    measured = measure(source, queries.astype("<f4"), f"-I{emlearn.includedir}")
    np.testing.assert_allclose(
        measured.answers.view("<f4")[:, 0], network.predict(queries), atol=1e-3
    )
    return measured
