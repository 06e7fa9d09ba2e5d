"""The marginal likelihood of a stack of GPs, with its gradient and curvature."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from kriglet.trainer import gp
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp import stack
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import NOISE_FLOOR, StackParameters

# d log shape(r / scale) / d log scale, as a function of r / scale.
_ELASTICITIES = {
    "exponential": lambda x: x,
    "matern32": lambda x: 3 * x * x / (1 + 3**0.5 * x),
    "matern52": lambda x: 5 * x * x * (1 + 5**0.5 * x) / (3 + 45**0.5 * x + 5 * x * x),
    "squared_exponential": lambda x: x * x,
}
_FREEDOM = 6.0  # ν of the Student-t process under `own_scales`: heavy tails, with a finite kurtosis


class Loss(NamedTuple):
    """Each problem's negative log likelihood (B,), gradient (B, p) and information (B, p, p)."""

    value: FloatArray
    gradient: FloatArray
    information: FloatArray


def negative_log_likelihood(
    parameters: StackParameters,
    data: Observations,
    groups: Sequence[Sequence[int]] = (),
    own_scales: bool = False,
) -> Loss:
    """½ yᵀC⁻¹y + ½ log |2πC|, plus the term for the scatter of merged rows, for each problem.

    data: a stack (B, m), with centred values and points divided by the kernel's lengths.
    The parameters are the logarithms of: each part's variance, each part's scale, the noise, and
    a length for each group of inputs. With Dᵢ = ∂C/∂θᵢ and α = C⁻¹y,

        gradientᵢ = ½ tr(C⁻¹Dᵢ) − ½ αᵀDᵢα        informationᵢⱼ = ½ (Dᵢα)ᵀ C⁻¹ (Dⱼα)

    The latter is the average information (Gilmour, Thompson and Cullis, 1995): it stands in for
    the Hessian, is never indefinite, and costs no further matrix product.

    With `own_scales`, each problem's variances have a factor τ of their own, integrated out as in a
    Student-t process. A few erratic neighbourhoods then cannot decide the kernel of all.
    """
    count, size = data.values.shape
    parts = len(parameters.shapes)
    columns = data.points.transpose(0, 2, 1)
    squares = stack.squared_distances(columns[:, : parameters.numeric(columns.shape[1])])
    distance = np.sqrt(squares)
    terms = [parameters.covariances(np.array([k]), distance, columns) for k in range(parts)]
    noise = parameters.noise[:, None]
    prior = (1 + NOISE_FLOOR) * parameters.variances
    variances = prior.sum(axis=1)[:, None] + data.error_variance(noise)
    whitener = stack.whitener_of(reduce(add, terms), variances)
    whitened, alpha = stack.solve(whitener, data.values)
    value = -np.log(np.einsum("bii->bi", whitener)).sum(axis=1)
    precision = whitener  # Its upper triangle.
    gp.compiled.square(precision, np.zeros(2, np.int32))

    def derivatives() -> Iterator[tuple[FloatArray | None, FloatArray | float]]:
        """Each Dᵢ: packed, and its diagonal."""
        for k in range(parts):
            yield terms[k], prior[:, k : k + 1]
        for k, shape in enumerate(parameters.shapes):
            terms[k] *= _ELASTICITIES[shape](distance * (1 / parameters.scales[:, k : k + 1]))
            yield terms[k], 0.0
        yield None, data.share * noise
        if groups:
            slope = reduce(add, terms) / (squares + 1e-300)
            for group in groups:
                yield slope * stack.squared_distances(columns[:, list(group)]), 0.0

    d_alpha = np.zeros((2 * parts + 1 + len(groups), count, size))
    traces = np.zeros(d_alpha.shape[:2])
    for i, (packed, diagonal) in enumerate(derivatives()):
        traces[i] = (diagonal * np.einsum("bii->bi", precision)).sum(axis=1)
        d_alpha[i] = diagonal * alpha
        if packed is not None:
            gp.compiled.contract(packed, precision, alpha, traces[i], d_alpha[i])
    gradient, fit_term = 0.5 * traces.T, 0.5 * (d_alpha * alpha).sum(axis=2).T
    d_alphas = np.ascontiguousarray(d_alpha.transpose(1, 2, 0))
    half = precision @ d_alphas - 0.5 * np.einsum("bii->bi", precision)[:, :, None] * d_alphas
    half = d_alphas.transpose(0, 2, 1) @ half
    information = 0.5 * (half + half.transpose(0, 2, 1))

    # The scatter of a location's rows is (σ² + known) χ², and adds to the noise's entries.
    row_variance, repeats = noise + data.row_known, data.counts - 1
    scaled_scatter, noise_share = data.scatter / row_variance, noise / row_variance
    value += 0.5 * (repeats * np.log(row_variance) + np.log(data.counts)).sum(axis=1)
    value += 0.5 * np.log(2 * np.pi) * data.counts.sum(axis=1)
    gradient[:, 2 * parts] += 0.5 * (repeats * noise_share).sum(axis=1)
    fit_term[:, 2 * parts] += 0.5 * (scaled_scatter * noise_share).sum(axis=1)
    information[:, 2 * parts, 2 * parts] += 0.5 * (scaled_scatter * noise_share**2).sum(axis=1)
    misfit = (whitened**2).sum(axis=1) + scaled_scatter.sum(axis=1)
    if not own_scales:
        return Loss(value + misfit / 2, gradient - fit_term, information)
    freedom = _FREEDOM + data.counts.sum(axis=1)
    tau = (_FREEDOM + misfit) / freedom  # 1 / E[1/τ | y]
    fit_term /= tau[:, None]
    information /= tau[:, None, None]
    information -= 2 * fit_term[:, :, None] * fit_term[:, None] / freedom[:, None, None]
    return Loss(value + freedom / 2 * np.log(tau), gradient - fit_term, information)
