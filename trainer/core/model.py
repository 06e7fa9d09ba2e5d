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
    from kriglet.trainer.tables import Table

Columns = dict[str, NDArray[Any]]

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
# A command that only reads a regressor takes this class, which does not import scikit-learn.
_READ_ONLY = dict.fromkeys(
    ("tree", "gp", "ivm", "poe"), "kriglet.trainer.tree.fitted.base:FittedRegressor"
)


class Model(ABC):
    """A trained model of any family."""

    kind: ClassVar[str]

    @abstractmethod
    def predict_table(self, table: "Table", *, latent: bool = False) -> Columns:
        """The columns that `kriglet predict` adds, by name, for each row of `table`.

        `table` comes from `read_table`. With `latent`, deviations leave out the sensor's noise.
        """

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """A dictionary of what `kriglet info --json` prints."""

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
    return _load(path, _CLASSES)


def load_read_only(path: PathLike) -> Model:
    """As `load`, but a regressor cannot be fitted again, and starts a second sooner."""
    return _load(path, _CLASSES | _READ_ONLY)


def _load(path: PathLike, classes: dict[str, str]) -> Model:
    kind, record = read_archive(path)
    if kind not in classes:
        raise InputError(f"{path} holds {kind!r}, which is not a model that this kriglet knows.")
    model_class: type[Model] = resolve_name(classes[kind])
    with reporting_damage(path):
        model = model_class._from_record(record)
    vars(model)["kind"] = kind
    return model
