"""The interface of a method that estimates a track from a trip: GPS fixes, and dead reckoning."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kriglet.trainer.tracks.base.fix_errors import FixNoise
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip

AXES = ("east", "north")
# The parameters of the slower methods come from this many fixes in the middle of a longer trip.
MOST_FITTED_FIXES = 2000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`TrackModel`'s arguments of the same names, checked. Knots are in the trip's seconds."""

    gps_std: float | None = None
    keep_outliers: bool = False
    open_end: bool = False
    bias_terms: int = 1
    knots: Sequence[float] | None = None
    splines: Sequence[int] | None = None
    effects: Sequence[str] | None = None

    def gps_prior(self, trip: Trip) -> tuple[float, float]:
        """The normal prior's mean and std for the log of the usual fix's std; 0 fixes it."""
        if self.gps_std:
            return np.log(self.gps_std), 0.0
        if trip.errors:
            return np.log(trip.errors.usual), 0.5
        return np.log(trip.scales.gps_std), 1.5


class Method(ABC):
    """A way to estimate a track. Its constructor fits its parameters to a trip.

    gps_std: the deviation of the median fix along each axis in metres, given or estimated.
    """

    needs_path: ClassVar[bool] = True
    has_uncertainty: ClassVar[bool] = True
    takes: ClassVar[tuple[str, ...]] = ("gps_std",)  # the settings that it reads

    gps_std: float
    is_local = False  # whether the track depends only on nearby fixes

    @abstractmethod
    def __init__(self, trip: Trip, settings: Settings) -> None: ...

    @abstractmethod
    def posterior(self, trip: Trip) -> Posterior:
        """The track, given these parameters and any fixes with the same first and last."""

    def true_posterior(self, trip: Trip) -> Posterior | None:
        """If the fixes share a slow error, `posterior` includes it, and this leaves it out."""
        return None

    def noise(self) -> FixNoise:
        """How a new fix scatters about `posterior`."""
        return FixNoise(self.gps_std)

    def memory(self) -> dict[str, Any] | None:
        """The fit as JSON values, from which the default method (`Blend`) can be rebuilt."""
        return None

    def caveat(self) -> str | None:
        """Text for a warning, if the fixes cannot show the size of their own error."""
        return None

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The parameters, as JSON values in metres and seconds."""
