"""The default track method, `blend`: a mixture of an `adaptive` smoother and Bayesian `melding`."""
