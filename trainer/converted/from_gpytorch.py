"""Wrap GPyTorch's exact and variational regressors as an `Original` for `kriglet.convert`."""

import copy
from typing import Any

import gpytorch
import numpy as np
import torch

from kriglet.trainer.converted.metric import MATERN_SHAPES, Stationary, plain_kernel
from kriglet.trainer.converted.original import Original, as_array
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.gp.kernels import Kernel

_likelihoods = gpytorch.likelihoods
_CLASSIFIERS = (
    _likelihoods.BernoulliLikelihood,
    _likelihoods.SoftmaxLikelihood,
    _likelihoods.DirichletClassificationLikelihood,
)
_GAUSSIAN = (_likelihoods._GaussianLikelihoodBase, _likelihoods._MultitaskGaussianLikelihoodBase)
_EXACT_ROWS = 10_000  # Past GPyTorch's own 800, its iterative solves differ from batch to batch.


def adapt(model: Any, likelihood: Any = None) -> Original:
    """likelihood(model(x)), of a copy in double precision. The user's model stays as it is."""
    name = type(model).__name__
    likelihood = getattr(model, "likelihood", None) if likelihood is None else likelihood
    _check(model, likelihood)
    model, likelihood = _copied(model, likelihood)
    is_fixed = isinstance(likelihood, _likelihoods.FixedNoiseGaussianLikelihood)

    def function(queries: FloatArray) -> tuple[Any, Any]:
        settings = gpytorch.settings
        with torch.no_grad(), settings.max_cholesky_size(_EXACT_ROWS), settings.debug(False):
            x = torch.from_numpy(queries)
            # Noise that was given row by row is unknown for a new row.
            noise = {"noise": torch.zeros(len(x), dtype=x.dtype)} if is_fixed else {}
            answer = likelihood(model(x), **noise)
            return answer.mean, answer.variance.clamp_min(0).sqrt()

    given = getattr(model, "train_inputs", None)
    rows = as_array(given[0]) if given else None
    description = f"GPyTorch {name}, {type(likelihood).__name__}"
    return Original(description, function, not is_fixed, rows, None, lambda at: _kernel(model, at))


def _check(model: Any, likelihood: Any) -> None:
    name = type(model).__name__
    if not isinstance(model, gpytorch.models.ExactGP | gpytorch.models.ApproximateGP):
        raise InputError(
            f"a {name} is neither an ExactGP nor an ApproximateGP. Convert a function that returns "
            "its (mean, std)."
        )
    if likelihood is None:
        raise InputError(
            f"this {name} does not hold its likelihood. Pass both: convert((model, likelihood), X)."
        )
    if isinstance(likelihood, _CLASSIFIERS):
        raise InputError(f"this {name} is a classifier. Only a regressor can be converted.")
    if not isinstance(likelihood, _GAUSSIAN):
        raise InputError(
            f"a {type(likelihood).__name__} is not a Gaussian likelihood. Convert a function that "
            "returns the model's (mean, std)."
        )
    if isinstance(model, gpytorch.models.ExactGP):
        if not model.train_inputs or model.train_targets is None:
            raise InputError(f"this {name} is not fitted. Give it its training data, and train it.")
        if len(model.train_inputs) > 1 or model.train_inputs[0].ndim > 2:
            raise InputError(
                f"this {name} takes several tensors, or a batch of them. Convert a function from "
                "rows of inputs to its (mean, std)."
            )
    flags = [v for k, v in model.named_buffers() if k.endswith("variational_params_initialized")]
    if not all(flags):
        raise InputError(f"this {name} is not fitted. Train it first.")


def _copied(model: Any, likelihood: Any) -> tuple[Any, Any]:
    """Copies of both, in double precision and in evaluation mode."""
    memo: dict[int, Any] = {}
    for module in model.modules():  # A tensor with a history cannot be copied. Caches hold such.
        for name, value in vars(module).items():
            if name == "_memoize_cache":
                memo[id(value)] = {}
            elif isinstance(value, torch.Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach()
    memo |= {id(x): x.detach() for x in getattr(model, "train_inputs", None) or ()}
    pair = copy.deepcopy((model, likelihood), memo)
    for module in pair[0].modules():
        # A variational posterior was trained with the jitter of its own precision, so that stays.
        if hasattr(module, "inducing_points") and hasattr(module, "jitter_val"):
            module.jitter_val = float(module.jitter_val)
    model, likelihood = (module.train().cpu().double().eval() for module in pair)
    return model, likelihood


def _kernel(model: Any, rows: FloatArray) -> Kernel | None:
    """The model's kernel, if it reproduces the prior: `forward` may do anything to its inputs."""
    kernel = plain_kernel(_terms(getattr(model, "covar_module", None)), rows.shape[1])
    if kernel is None:
        return None
    some = np.unique(rows, axis=0)[:: 1 + len(rows) // 50].copy()
    with torch.no_grad():
        prior = as_array(model.forward(torch.from_numpy(some)).covariance_matrix)
    ours = kernel(some, some)
    is_same = prior.shape == ours.shape and np.allclose(prior, ours, atol=1e-6 * kernel.variance)
    return kernel if is_same else None


def _terms(kernel: Any) -> list[Stationary | None]:
    """A kernel's summands. None stands for one that is not RBF or Matérn."""
    kind, kernels = type(kernel), gpytorch.kernels
    if kernel is None or kernel.batch_shape:
        return [None]
    if kind is kernels.AdditiveKernel:
        return [term for each in kernel.kernels for term in _terms(each)]
    if kind is kernels.ScaleKernel:
        scale = kernel.outputscale.item()
        return [term and term.times(scale) for term in _terms(kernel.base_kernel)]
    if kind in (kernels.RBFKernel, kernels.MaternKernel) and kernel.active_dims is None:
        shape = MATERN_SHAPES[getattr(kernel, "nu", np.inf)]
        return [Stationary(shape, 1.0, as_array(kernel.lengthscale).ravel())]
    return [None]
