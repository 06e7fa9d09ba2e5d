"""Traffic-flow patterns: an infinite hidden Markov model over Gaussian-process velocity fields.

"The paper" is Chakraborty, Guha, Lei and Nguyen, "Scalable nonparametric Bayesian learning for
heterogeneous and dynamic velocity fields" (arXiv:2102.07695). A frame is a short interval of time,
a reading is one vehicle's position and velocity in it, and a pattern is a hidden state. Shapes use
t frames, n readings, k patterns and m basis functions; index k is a pattern not seen in training.
"""

from kriglet.trainer.flows.filtering import Recognition
from kriglet.trainer.flows.patterns import FlowPatterns

__all__ = ["FlowPatterns", "Recognition"]
