"""Regression: the Gaussian Model Tree, and the three baselines of its paper.

`model_tree` is the default regressor, on the base class in `regressor`. `training.steps` lists what
a fit does, and `fitted.posterior` how it predicts. `paper` only reproduces the paper.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
