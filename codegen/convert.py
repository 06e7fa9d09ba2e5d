"""`convert`: store another library's predictions at the points that a device is fitted to."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.layout import MAX_INPUTS, MAX_OUTPUTS
from kriglet.codegen.field.samples import draw_samples, typical_queries
from kriglet.codegen.field.training_samples import TESTS, sample_count
from kriglet.trainer.converted.adapters import original_of
from kriglet.trainer.converted.columns import Names, named, names_of, rows_of
from kriglet.trainer.converted.metric import kernel_of_answers, neutral_kernel, resolvable
from kriglet.trainer.converted.model import ConvertedModel
from kriglet.trainer.converted.original import Original
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.surfaces.stored_predictions import PredictionSet, StoredPredictions
from kriglet.trainer.surfaces.surface import Surface

logger = logging.getLogger(__name__)

_HELD_OUT = 4000  # queries that measure the loss: the most that `verify` compares
_FEWEST_PROBES, _MOST_PROBES = 600, 20_000  # predictions that a kernel is chosen from
# A mean that varies by this share of the deviation explains 0.25 % of the variance.
_FLAT = 0.05
# X may well reach a few times as far as the training data, as for a forecast. An input that should
# have been scaled, or that took another's place, overlaps them by a few per cent or not at all.
_LEAST_OVERLAP = 0.1
_BY_FUNCTION = (
    "If the model takes text columns, or columns that it does not use, call convert(function, X): "
    "X has only the numeric inputs, and function(rows) adds the rest and returns (mean, std)."
)


def convert(
    model: Any,
    X: Any = None,
    *,
    inputs: str | Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
) -> ConvertedModel:
    """Make a model that was fitted elsewhere ready for `export`.

    The model is asked for its mean and deviation at some tens of thousands of queries in and about
    the training data. A node copies those answers; nothing is fitted to your targets again.

    Parameters
    ----------
    model : object
        A fitted scikit-learn regressor whose `predict` takes `return_std`, such as a
        GaussianProcessRegressor, alone or in a pipeline. Or a GPyTorch regressor, as the pair
        (model, likelihood) unless it holds its likelihood. Or a GPy regressor. Or a function from
        an array of shape (n, d) to the pair (mean, std), each of shape (n,) or (n, targets).
    X : array of shape (n, d) or data frame, optional
        The training inputs, which say where the node will be asked. By default, those that the
        model kept.
    inputs : list of str, optional
        The inputs' names, in the model's order. By default, the model's or those of X.
    target : str or list of str, optional
        The name of each target. By default, "y".

    Returns
    -------
    ConvertedModel
        It has `predict`, `summary` and `save`. `summary()["std_includes_noise"]` says whether its
        deviation is that of a new reading.

    Raises
    ------
    InputError
        For a model that is not fitted, is a classifier, has no deviation, has more than 24 inputs
        or 8 targets, or gives NaN within the range of X.

    Examples
    --------
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> def fitted(rows):
    ...     return np.sin(rows[:, 0]), np.full(len(rows), 0.1)
    >>> model = kriglet.convert(fitted, X, inputs="volts", target="ppm")
    >>> model.inputs, model.outputs
    (('volts',), ('ppm',))
    """
    original = original_of(model)
    rows, names = _training_rows(original, X, names_of(inputs))
    points, counts = np.unique(rows + 0.0, axis=0, return_counts=True)  # + 0.0 turns −0 into 0
    predict = _CheckedPredictor(original, points, names)
    _, mean, std = predict(points[:: 1 + len(points) // _MOST_PROBES])
    _check_count(mean.shape[1], MAX_OUTPUTS, "targets")
    outputs = named(names_of(target), None, mean.shape[1], "y", "target")
    if len({*names, *outputs}) < len(names) + len(outputs):
        raise InputError(
            f"each input and target needs its own name, and these are "
            f"{', '.join(names + outputs)}. Pass other names as inputs or target."
        )
    spread = np.sqrt((mean - mean[0]).var(axis=0) + np.mean(std**2, axis=0))
    neutral, original_kernel = neutral_kernel(points), original.kernel(points)
    converted = ConvertedModel(names, outputs, points, counts.astype(float), neutral, spread)
    kernel = original_kernel or kernel_of_answers(_probe(converted, predict))
    converted = replace(converted, kernel=resolvable(kernel, points))
    kept = _kept_answers(converted.surface(), predict)
    if not kept.samples.std.any(axis=0).all():
        raise InputError(
            "the model's deviation is 0 everywhere, and a node's accuracy is judged against it. "
            "Convert a function that returns the model's typical error as its std."
        )
    _log_caveats(original, predict)
    _warn_of_mismatched_rows(original, converted, mean, std)
    facts = {
        "original": original.description,
        "std_includes_noise": original.includes_noise,
        "metric_from": "kernel" if original_kernel else "answers",
    }
    return replace(converted, facts=facts, kept=kept, original=original)


def _training_rows(original: Original, X: Any, inputs: Names | None) -> tuple[FloatArray, Names]:
    # As behind a ColumnTransformer, which may be given any frame and pick its columns.
    hint = f" {_BY_FUNCTION}" if original.names and original.rows is None else ""
    if X is None and original.rows is None:
        raise InputError(
            "kriglet cannot tell this model's training inputs, which say where the node will be "
            f"asked. Pass them: convert(model, X).{hint}"
        )
    width = None if original.rows is None else original.rows.shape[1]
    wanted = original.names
    if not wanted and inputs and len(getattr(X, "columns", ())) > len(inputs):
        wanted = inputs  # The frame holds more than the inputs, such as the target.
    try:
        rows, columns = rows_of(original.rows if X is None else X, wanted, width)
    except InputError as error:
        raise InputError(f"{error}{hint}") from error
    _check_count(rows.shape[1], MAX_INPUTS, "inputs")
    return rows, named(inputs, original.names or columns, rows.shape[1], "x", "inputs")


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"the model has {count:,} {what}, and a node takes at most {most}. Fit it on fewer."
        )


class _CheckedPredictor:
    """Queries the original model, and refuses it unless its answers are finite.

    The domain reaches a little past the training data, where a logarithm or a root may have no
    value. Such a query is moved to the nearest point of the data's box, and `has_moved` is set.
    """

    def __init__(self, original: Original, points: FloatArray, names: Names) -> None:
        self._original, self._names, self.has_moved = original, names, False
        self._low, self._high = points.min(axis=0), points.max(axis=0)

    def __call__(self, queries: FloatArray) -> PredictionSet:
        inside = np.clip(queries, self._low, self._high)
        try:
            mean, std = self._original.ask(queries)
            failed = ~np.isfinite(mean + std).all(axis=1) | (std < 0).any(axis=1)
            if moved := bool(failed.any()):
                mean[failed], std[failed] = self._original.ask(inside[failed])
        except InputError:
            if not (moved := bool((inside != queries).any())):
                raise
            mean, std = self._original.ask(inside)
        self.has_moved |= moved
        faults = {"NaN or infinity": ~np.isfinite(mean + std), "a negative deviation": std < 0}
        for fault, where in faults.items():
            if where.any():
                row = zip(self._names, inside[where.any(axis=1).argmax()], strict=True)
                raise InputError(
                    f"the model gives {fault} at {', '.join(f'{n}={v:.6g}' for n, v in row)}. It "
                    "must give a mean and a deviation everywhere within the range of X."
                )
        return PredictionSet(queries, mean, std)


def _probe(model: ConvertedModel, predict: _CheckedPredictor) -> PredictionSet:
    """Predictions to choose a kernel from: at the training locations, and between them."""
    surface = model.surface()
    grid, sites = Grid.around(surface), model.points[:: 1 + len(model.points) // _MOST_PROBES]
    between = typical_queries(surface, grid, max(len(sites), _FEWEST_PROBES), seed=3)
    return predict(np.concatenate([sites, grid.values(between)]))


def _kept_answers(surface: Surface, predict: _CheckedPredictor) -> StoredPredictions:
    """Predictions to fit the node's model on, to choose its form by, and to measure its loss."""
    grid = Grid.around(surface)
    samples = draw_samples(surface, grid, sample_count(surface), seed=0)
    tests = typical_queries(surface, grid, TESTS, seed=1)
    held_out = typical_queries(surface, grid, _HELD_OUT, seed=2)
    fitted, *unseen = (predict(grid.values(each)) for each in (samples.ticks, tests, held_out))
    return StoredPredictions(fitted, samples.weights, samples.is_site, samples.is_anywhere, *unseen)


def _log_caveats(original: Original, predict: _CheckedPredictor) -> None:
    if original.includes_noise is False:
        logger.warning(
            "The model's deviation leaves out the noise, and so will the node's: its intervals are "
            "for the underlying function, and will hold under 95 % of noisy readings. For a "
            "reading's deviation, fit the noise too: with a WhiteKernel in place of alpha, or a "
            "GaussianLikelihood."
        )
    elif original.includes_noise:
        logger.info("The model's deviation includes the noise, and so will the node's.")
    else:
        logger.info("The node's deviation will include the noise only if the model's own does.")
    if predict.has_moved:
        logger.warning(
            "The model has no answer at some places just beyond the range of X. The node will "
            "answer there as at the edge of that range."
        )


def _warn_of_mismatched_rows(
    original: Original, model: ConvertedModel, mean: FloatArray, std: FloatArray
) -> None:
    """Warn of an X that seems not to be in the model's terms. mean, std: its answers at X."""
    advice = (
        "Check that X has the model's columns in the model's order and units. If they were scaled "
        "for the fit, convert the whole pipeline."
    )
    if original.rows is not None:
        ranges = (np.array([a.min(axis=0), a.max(axis=0)]).T for a in (model.points, original.rows))
        for name, (low, high), (first, last) in zip(model.inputs, *ranges, strict=True):
            overlap = min(high, last) - max(low, first)
            rounding = 1e-6 * max(abs(first), abs(last))
            if overlap + rounding < _LEAST_OVERLAP * (high - low):
                logger.warning(
                    "X lies away from the model's own training inputs: %s runs from %.6g to %.6g "
                    "in X, and from %.6g to %.6g in those. %s",
                    *(name, low, high, first, last, advice),
                )
                return
    is_flat = mean.std(axis=0) < _FLAT * np.median(std, axis=0)
    if len(mean) > 1 and is_flat.any():
        logger.warning(
            "The model's mean of %s hardly varies over X, so the node will give nearly a "
            "constant. %s",
            *(", ".join(np.array(model.outputs)[is_flat]), advice),
        )
