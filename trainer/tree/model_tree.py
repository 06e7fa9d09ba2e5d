"""The Gaussian Model Tree: many small exact GPs, of which one answers each query."""

from dataclasses import dataclass, replace
from typing import ClassVar

from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.tree.data import checks
from kriglet.trainer.tree.fitted.state import MAX_EXPERT_SIZE, Fitted, Problem
from kriglet.trainer.tree.kernel.fitter import KernelFitter
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE
from kriglet.trainer.tree.leaves.partition import leaf_size_for, overlapping_leaves
from kriglet.trainer.tree.paper.greedy import greedy_leaves
from kriglet.trainer.tree.regressor import Regressor, with_aliases
from kriglet.trainer.tree.training.leaf_calibration import tune_leaves

METHODS = ("overlap", "paper")
_PAPER_CENTRES, _PAPER_LEAF_SIZE = 50, 500  # the smallest in the paper's table 1
_MOST_CENTRES = 1000  # Choosing c centres takes c × n numbers of memory.
_LARGEST_BLOCK = 512  # points on which the kernel is refitted, at a cost of their cube


@with_aliases
@dataclass(eq=False, repr=False, kw_only=True)
class GaussianModelTree(Regressor):
    """Splits the inputs into regions, and fits an exact GP to each. The defaults need no tuning.

    Parameters
    ----------
    target : str, optional
        The column to predict, if `fit` is given a table.
    inputs : str or list of str, optional
        The columns to predict from. By default, the table's position.
    lat, lon : str or int, optional
        The inputs that are a latitude and a longitude.
    categories : list of str or int, optional
        Inputs that are categories. Columns of text always are.
    periodic : dict, optional
        The period of each input that comes round, such as {"hour": 24}.
    target_std : str, optional
        A column with each row's known standard deviation.
    time : str, optional
        The column that says when each row was measured, if it is not the obvious one.
    log : bool
        Model the logarithm of a positive target. Predictions stay in the target's units.
    keep_outliers : bool
        Give every row full weight, and infer no limits of the target.
    kernel : str or Kernel
        "auto"; "exponential", "matern32", "matern52", "squared_exponential" or a sum with "+",
        which is fitted; or a `Kernel`, which is used as it stands.
    noise_std : float, optional
        Fixes one row's noise, in the units of the target or its logarithm.
    paper_lengths : list of float, optional
        Fixes the paper's kernel, with these lengths on inputs scaled to [0, 1].
    random_state, n_jobs : int
        The seed, and the number of threads (-1 for all cores). Also called `seed` and `jobs`.
    method : {"overlap", "paper"}
        "overlap" fits each region on the `leaf_size` points nearest to it. "paper" splits
        recursively at greedy centres, as Buschjäger, Liebig and Morik (2019) do.
    leaf_size : int, optional
        Points in a leaf: 128, or more where the data need it. For "paper" it is τ, by default 500.
    centres : int, optional
        For "paper", the centres c at each split; by default 50.
    tune_regions : bool
        Let each region's kernel depart from the shared one.
    scheduler : str, optional
        The address of a Dask scheduler on which to fit the leaves.

    Attributes
    ----------
    kernel_ : Kernel
    noise_std_ : float
        The fitted kernel, and the deviation of one row about the mean.
    outliers_ : array of int
        The positions of the rows that were given less weight.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> kriglet.GaussianModelTree().fit(x, y).predict([[1.57]]).round()
    array([1.])
    """

    kind: ClassVar[str] = "tree"
    paper_sizes: ClassVar = {
        "method": ("paper",),
        "centres": (50, 100, 200, 300),
        "leaf_size": (500, 1000, 2000, 3000),
    }

    method: str = "overlap"
    leaf_size: int | None = None
    centres: int | None = None
    tune_regions: bool = False
    scheduler: str | None = None

    def _check_parameters(self, locations: int) -> None:
        check_choice("a method", self.method, METHODS)
        if self.leaf_size is not None:
            check_range("the leaf size", self.leaf_size, 2, MAX_EXPERT_SIZE)
        if self.centres is not None:
            check_range("the number of centres", self.centres, 2, _MOST_CENTRES)
            if self.method != "paper":
                raise InputError("only the paper's method has centres. Add --method paper.")

    def _build(self, problem: Problem, search: KernelFitter, workers: Workers) -> Fitted:
        if self.method == "paper":
            sizes = self.centres or _PAPER_CENTRES, self.leaf_size or _PAPER_LEAF_SIZE
            partition, members = greedy_leaves(problem, *sizes, checks.generator(self.random_state))
        else:
            data = problem.scaled_data()
            size = self.leaf_size or leaf_size_for(data, problem.kernel, problem.noise, workers)
            if search.fits_kernel and min(size, len(data)) > SMALL_TABLE:
                problem = search.refit(problem, min(size, _LARGEST_BLOCK))
                data = problem.scaled_data()
            partition, members = overlapping_leaves(data.points, size, workers.jobs)
        fitted = Fitted.of(problem, members, partition)
        if self.tune_regions:
            return replace(fitted, experts=tune_leaves(fitted.experts, search.fits_noise, workers))
        return fitted

    def _is_adaptive(self, fitted: Fitted) -> bool:
        return self.method == "overlap"
