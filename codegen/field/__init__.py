"""Approximate a trained regressor by a k-d tree of small kernel expansions, in 16-bit integers.

samples and training_samples query the trained model. pruning grows the tree, and fitting and greedy
fit its leaves. The result (reduced) is packed into words by quantize, and reference evaluates those
words as the C does. docs/methods/export.md gives the method, and docs/internals/blob.md the format.
"""
