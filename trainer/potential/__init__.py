"""Potential fields that movement follows. See docs/reference/potentials.md."""

from kriglet.trainer.potential.model import PotentialField

__all__ = ["PotentialField"]
