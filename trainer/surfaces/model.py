"""`SurfaceModel`: the base of the regressors, fitted or converted, which can correct for drift."""

from abc import abstractmethod
from typing import TYPE_CHECKING

from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.surfaces.surface import Surface

if TYPE_CHECKING:
    from kriglet.trainer.tables import Source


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
