"""Export a model of traffic flow patterns, as an integer forward filter for a hidden Markov model.

A state is a pattern, or the one unseen pattern. A cost is −log₂ of a density, times 2²⁰.
"""
