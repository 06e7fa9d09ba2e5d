"""`Surface`, all that export, plots and grids see of a regressor; and the base of those models."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, FloatPair
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.surfaces.drift import Drift
from kriglet.trainer.surfaces.intervals import SkewedIntervals, interval_ends
from kriglet.trainer.surfaces.postprocess import Postprocess

if TYPE_CHECKING:
    from kriglet.trainer.tables import Source

MARGIN = 0.05  # The domain passes the training range by this share of it, on each side.


class Category(NamedTuple):
    """The labels of the levels from 1 up, and the kernel's parts that count within a level."""

    labels: tuple[str, ...]
    parts: tuple[Part, ...]


def position_among(position: tuple[int, int] | None, axes: list[int]) -> tuple[int, int] | None:
    """Where the latitude and the longitude stand once only those inputs are kept."""
    return position and (axes.index(position[0]), axes.index(position[1]))


@dataclass(frozen=True)
class Surface:
    """A model with d inputs and o outputs, in the user's own units.

    inputs, outputs: their names.
    points: (n, d) the distinct training locations. A periodic input is unwrapped, so that
        longitudes across the 180° meridian read 179.5, 180.5.
    counts: (n,) rows at each location.
    metric: (d,) the kernel's distance is, exactly or nearly, |metric · (a − b)|.
    periods: (d,) 360 for a longitude, that of a periodic input, else 0.
    parts: the kernel over that distance, as far as all rows share it.
    predict: queries (m, d) -> the mean and a new observation's deviation, each (m, o),
        before any `postprocess`.
    spread: (o,) the standard deviation of each target, in its own units even if `log`.
    log: whether `predict` describes the target's natural logarithm.
    position: which inputs are a latitude and a longitude, if any.
    categories: by input. Its value is the number of a level, or 0 if that is unknown.
    intervals: those of a target that cannot be negative; None for normal ones.
    postprocess: what follows `predict`, for a model of one output.
    logs: input -> c, for those along which the model varies evenly in log(x + c).
    drift: None for a map, and for a model whose rows had no dates.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    points: FloatArray
    counts: FloatArray
    metric: FloatArray
    periods: FloatArray
    parts: tuple[Part, ...]
    predict: Callable[[FloatArray], FloatPair]
    spread: FloatArray
    log: bool = False
    position: tuple[int, int] | None = None
    categories: dict[int, Category] = field(default_factory=dict)
    intervals: SkewedIntervals | None = None
    postprocess: Postprocess | None = None
    logs: dict[int, float] = field(default_factory=dict)
    drift: Drift | None = None

    @property
    def numeric(self) -> list[int]:
        """The inputs that are no category."""
        return [axis for axis in range(len(self.inputs)) if axis not in self.categories]

    @property
    def levels(self) -> dict[int, tuple[str, ...]]:
        return {axis: category.labels for axis, category in self.categories.items()}

    def moments(self, queries: FloatArray) -> FloatPair:
        """The model's final answers: as `predict`, but postprocessed and in the target's units."""
        return self.postprocessed(queries, *self.inner_moments(queries))

    def inner_moments(self, queries: FloatArray) -> FloatPair:
        """`predict` in the target's units. With `log`, the moments of the log-normal."""
        mean, std = self.predict(queries)
        if self.log:
            with np.errstate(over="ignore"):
                mean = np.exp(mean + std**2 / 2)
                std = mean * np.sqrt(np.expm1(std**2))
        return mean, std

    def postprocessed(self, queries: FloatArray, mean: FloatArray, std: FloatArray) -> FloatPair:
        """The final mean and deviation, from those of `inner_moments`."""
        if self.postprocess is None:
            return mean, std
        mean, std = self.postprocess.apply(queries, mean[:, 0], std[:, 0], bool(self.intervals))
        return mean[:, None], std[:, None]

    def ends(self, mean: FloatArray, std: FloatArray) -> FloatPair:
        """The 95 % interval about a final mean and deviation, within the target's limits."""
        (low, high), post = interval_ends(self.intervals, mean, std), self.postprocess
        return (post.limited(low), post.limited(high)) if post else (low, high)

    def domain(self) -> FloatPair:
        """The low corner and the widths of the training points' bounding box, with a margin."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        reach = ((high - low) * self.metric)[self.numeric].max(initial=0)
        reach = reach or min(part.scale for part in self.parts)
        size = np.maximum(np.abs(low), np.abs(high))
        # An input that never varied gets almost no width, since other values of it are unknown.
        narrow = 1e-3 * np.minimum(reach / self.metric, size + 1)
        margin = np.maximum(MARGIN * np.where(high > low, high - low, narrow), 1e-15 * size)
        turn = np.where(self.periods > 0, self.periods, np.inf)
        margin = np.minimum(margin, (turn - (high - low)) / 2)
        low, width = low - margin, high - low + 2 * margin
        for axis, labels in self.levels.items():
            low[axis], width[axis] = 0, len(labels)
        if self.postprocess is not None:
            box, axes = self.postprocess.box, self.postprocess.extrapolates
            low[axes], width[axes] = box[0, axes], box[1, axes] - box[0, axes]
        return low, width

    def outside(self, queries: FloatArray) -> BoolArray:
        """Which queries (m, d) lie beyond the domain."""
        low, width = self.domain()
        offsets, is_periodic = queries - low, self.periods > 0
        offsets[:, is_periodic] %= self.periods[is_periodic]
        return np.asarray(((offsets < 0) | (offsets > width)).any(axis=1))


class SurfaceModel(Model):
    """A model whose prediction of a row depends on that row's inputs alone."""

    @abstractmethod
    def surface(self) -> Surface:
        """The fitted function, for export, plots and grids."""

    def predict_table(
        self,
        table: "Source",
        *,
        latent: bool = False,
        learn: str | None = None,
        time: str | None = None,
    ) -> Columns:
        """The columns that `kriglet predict` adds to a table.

        Parameters
        ----------
        table : path, data frame, dict or Table
            Anything that `read_table` takes, with the model's inputs among its columns.
        latent : bool
            Leave the noise out of the deviation.
        learn : str, optional
            A column of reference readings, mostly blank. Each row is predicted in the order of
            time, and then its reference corrects the model's drift. The model does not change.
        time : str, optional
            With `learn`, the column of dates, if it is not the obvious one.

        Returns
        -------
        dict of arrays
            mean, std, and the 95 % interval's low and high, which are NaN where a numeric input is
            blank; and outside, which marks rows beyond the training data. `learn` adds offset, gain
            and age_days. A model of several targets has mean_NAME and std_NAME, and no interval.
        """
        if learn is None:
            return super().predict_table(table, latent=latent)
        from kriglet.trainer.surfaces.learning import predict_learning
        from kriglet.trainer.tables import read_table

        return predict_learning(self, read_table(table), learn, time, latent)
