"""Potential fields that movement follows. See docs/potentials.md."""

from kriglet.trainer.potential.model import PotentialField

__all__ = ["PotentialField"]
