"""`Model`, the interface of every family, and `load`, which finds a file's class."""

import os
from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Self

from numpy.typing import NDArray

from kriglet.trainer.core.archive import Record, read_archive, reporting_damage, write_archive
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike

if TYPE_CHECKING:
    from kriglet.trainer.tables import Source, Table

Columns = dict[str, NDArray[Any]]

# What this module needs of the packages above it is named as text, and imported on first use.
# The kind written in a model file -> the class that reads it. Kinds never change.
_CLASSES = {
    "tree": "kriglet.trainer.tree:GaussianModelTree",
    "gp": "kriglet.trainer.tree:GaussianProcess",
    "ivm": "kriglet.trainer.tree:InformativeVectorMachine",
    "poe": "kriglet.trainer.tree:ProductOfExperts",
    "spacetime": "kriglet.trainer.spacetime:SpaceTimeModel",
    "counts": "kriglet.trainer.counts:CountModel",
    "flows": "kriglet.trainer.flows:FlowPatterns",
    "track": "kriglet.trainer.tracks:TrackModel",
    "reckoning": "kriglet.trainer.tracks.reckoning.model:Reckoner",
    "potential": "kriglet.trainer.potential:PotentialField",
    "converted": "kriglet.trainer.converted.model:ConvertedModel",
}
_REGRESSORS = ("tree", "gp", "ivm", "poe")
_FITTED_REGRESSOR = "kriglet.trainer.tree.fitted.base:FittedRegressor"
_READ_TABLE = "kriglet.trainer.tables:read_table"


class Model(ABC):
    """A trained model of any family."""

    kind: ClassVar[str]

    def predict_table(self, table: "Source", *, latent: bool = False) -> Columns:
        """The columns that `kriglet predict` adds to a table.

        Parameters
        ----------
        table : path, data frame, dict or Table
            Anything that `read_table` takes, with a query in each row.
        latent : bool
            Leave the noise of a reading out of the deviations. A model that predicts no deviation,
            such as flow patterns, refuses it.

        Returns
        -------
        dict of arrays
            The family's columns, such as mean and std, with a value for each row of the table. It
            is NaN in a row that cannot be predicted, as when the row's time is blank.
        """
        return self._predict_table(resolve_name(_READ_TABLE)(table), latent)

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Describe the fitted model: its training data, its method and its fitted parameters.

        Returns
        -------
        dict
            The JSON values that `kriglet info --json` prints for the saved model. Each family has
            its own keys.
        """

    @abstractmethod
    def _predict_table(self, table: "Table", latent: bool) -> Columns:
        """`predict_table`, once the table is read."""

    @abstractmethod
    def _to_record(self) -> Record:
        """Everything needed to predict, export and report."""

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Record) -> Self:
        """The inverse of `_to_record`. Raises ValueError if the arrays do not fit together."""

    def save(self, path: PathLike) -> None:
        """Write the model to `path`, as a file that `kriglet.load` reads."""
        write_archive(path, self.kind, self._to_record())


def check_own(model: object) -> None:
    """Refuse what is neither a kriglet model nor a path, such as another library's model."""
    if not isinstance(model, Model | str | os.PathLike):
        raise InputError(
            f"this {type(model).__name__} is not a kriglet model, or a path to one. For a model "
            "that was fitted elsewhere, pass kriglet.convert(model)."
        )


def load(path: PathLike) -> Model:
    """Read a model file of any family.

    Parameters
    ----------
    path : path
        A file that `kriglet train` or a model's `save` wrote, in this or an earlier release.

    Returns
    -------
    Model
        Of the class that was saved, such as `GaussianModelTree`.

    Examples
    --------
    >>> kriglet.GaussianProcess().fit([[0], [1], [2]], [1, 3, 5]).save("line.kriglet")
    >>> kriglet.load("line.kriglet").kind
    'gp'
    """
    return _model_of(path, *read_archive(path))


def load_read_only(path: PathLike) -> Model:
    """As `load`, but a regressor cannot be fitted again. That spares importing scikit-learn."""
    kind, record = read_archive(path)
    if kind not in _REGRESSORS:
        return _model_of(path, kind, record)
    with reporting_damage(path):
        model = resolve_name(_FITTED_REGRESSOR)._from_record(record)
    model.kind = kind  # That one class stands for all four kinds.
    return model


def _model_of(path: PathLike, kind: str, record: Record) -> Model:
    if kind not in _CLASSES:
        raise InputError(f"{path} holds {kind!r}, which is not a model that this kriglet knows.")
    model_class: type[Model] = resolve_name(_CLASSES[kind])
    with reporting_damage(path):
        return model_class._from_record(record)
