"""Approximate a regressor by a sum of k-d trees: for categories, or where 16 bits are too few.

A leaf is compact (16-bit kernel terms) or wide (a polynomial and kernel terms, in 30 bits).
reduction lists the forms to try. docs/internals/regressors.md gives the format.
"""
