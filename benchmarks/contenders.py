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
    X: FloatArray
    y: FloatArray
    Q: FloatArray
    truth: FloatArray


def in_integers(
    reduced: Reduced, spread: FloatArray, X: FloatArray, with_std: bool
) -> tuple[Measured, FloatArray, float]:
    """The measurement, (n, 2) means and deviations, and the bound over the target's deviation."""
    engine = engine_of(reduced)
    blob, bound = engine.pack(reduced, scale := engine.scale(reduced, spread))
    words = [f"{word}u" for word in np.frombuffer(blob.data, "<u4")]
    source = render("integer.c.j2", words=words, with_std=with_std, engine=engine.name)
    measured = measure(source, reduced.grid.ticks(X))
    return measured, from_ticks(measured.answers.view("<i8"), scale.decimals), bound / spread[0]


def in_sixteen_bits(fold: Fold) -> Fold:
    """As emlearn's forests take their inputs."""
    low, width = fold.X.min(axis=0), np.ptp(fold.X, axis=0)
    X, Q = (np.round(np.clip((p - low) / width, -1, 1) * 30_000) for p in (fold.X, fold.Q))
    return fold._replace(X=X, Q=Q)


def best_of(peers: Iterable[Any], fold: Fold) -> Any:
    """The one with the least error on the held-out rows, which favours the peer."""
    fitted = [peer.fit(fold.X, fold.y) for peer in peers]
    return min(fitted, key=lambda peer: np.mean((peer.predict(fold.Q) - fold.truth) ** 2))


def _converted(peer: Any, method: str, name: str) -> str:
    """emlearn builds programs of its own in the working folder."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return str(emlearn.convert(peer, method=method).save(name=name))


def as_forest(forest: Any, Q: FloatArray) -> Measured:
    code = _converted(forest, "inline", "forest")
    measured = measure(render("forest.c.j2", code=code, inputs=Q.shape[1]), Q.astype("<i2"))
    # emlearn rounds thresholds to integers, which moves the few queries that lie on one.
    assert np.isclose(measured.answers.view("<f4")[:, 0], forest.predict(Q), rtol=1e-4).mean() > 0.8
    return measured


def as_network(network: Any, Q: FloatArray) -> Measured:
    """The queries arrive already scaled."""
    code = _converted(network, "loadable", "network")
    source = render("network.c.j2", code=code, inputs=Q.shape[1])
    measured = measure(source, Q.astype("<f4"), f"-I{emlearn.includedir}")
    np.testing.assert_allclose(measured.answers.view("<f4")[:, 0], network.predict(Q), atol=1e-3)
    return measured
