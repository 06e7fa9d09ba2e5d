"""Movement as a diffusion downhill in a potential H, dr = −∇H(r) dt + σ dW, fitted to tracks."""

from kriglet.trainer.potential.model import PotentialField

__all__ = ["PotentialField"]
