"""Tracks: GPS or Argos fixes, melded with dead reckoning. See docs/reference/tracks.md."""

from pkgutil import resolve_name
from typing import Any

from kriglet.trainer.tracks.model import TrackModel
from kriglet.trainer.tracks.reckoning.path import reckon

__all__ = ["TrackModel", "reckon"]


def __getattr__(name: str) -> Any:
    """Programs written for version 0.1 may look for `PotentialField` here."""
    if name != "PotentialField":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name("kriglet:PotentialField")
