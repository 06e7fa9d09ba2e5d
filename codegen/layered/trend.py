"""The sparse polynomial ("trend") in a k-d tree's leaf, as products of Chebyshev polynomials.

A term is Πᵢ T_kᵢ(xᵢ), named by its degrees k. They stay within ±1 and are nearly orthogonal, so
a smooth function needs no large weights that cancel, as it does with a wide kernel.
"""

from collections.abc import Iterable

import numpy as np

from kriglet.codegen.layered.layout import MAX_FACTORS
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled

Degrees = tuple[int, ...]
_MAX_DEGREE = 40  # The device's error in a term grows with its degree squared, and here is 1e-5.


def trend_values(degrees: IntArray, x: FloatArray) -> FloatArray:
    """(terms, n) each term's values, for degrees (terms, d), at points (n, d) within ±1."""
    values = np.ones((len(degrees), len(x)))
    if degrees.size:
        orders = np.polynomial.chebyshev.chebvander(x.T, degrees.max()).transpose(0, 2, 1)
        _multiply(np.ascontiguousarray(orders), np.ascontiguousarray(degrees, np.int64), values)
    return values


@compiled()
def _multiply(orders: FloatArray, degrees: IntArray, values: FloatArray) -> None:
    for term in range(len(degrees)):
        row = values[term]
        for axis in range(degrees.shape[1]):
            if degrees[term, axis]:
                factor = orders[axis, degrees[term, axis]]
                for i in range(len(row)):
                    row[i] *= factor[i]  # T_degree(x[i, axis])


def successors(terms: Iterable[Degrees]) -> set[Degrees]:
    """The terms one or two degrees higher in one input. An odd or even function skips one."""
    return {
        higher
        for term in terms
        for axis, degree in enumerate(term)
        for rise in (1, 2)
        if degree + rise <= _MAX_DEGREE
        and len(higher := (*term[:axis], degree + rise, *term[axis + 1 :])) - higher.count(0)
        <= MAX_FACTORS
    }


def prerequisites(term: Degrees, known: set[Degrees]) -> list[Degrees]:
    """The term, and those that the device must compute on the way to it, but for those `known`."""
    needed = []
    while any(term) and term not in known:
        needed.append(term)
        axis = max(i for i, degree in enumerate(term) if degree)
        term = (*term[:axis], term[axis] - 1, *term[axis + 1 :])
    return needed


def in_device_order(terms: Iterable[Degrees]) -> list[Degrees]:
    """The terms and their prerequisites, each after the one that it is computed from."""
    known: set[Degrees] = set()
    for term in terms:
        known.update(prerequisites(term, known))
    return sorted(known, key=lambda term: [pair for pair in enumerate(term) if pair[1]])


def step_to(term: IntArray) -> tuple[int, int, bool]:
    """How the device computes a term: (number of factors, last input, `raises`). If `raises`, it is
    T_k+1 = 2x T_k − T_k−1 from the last term of as many factors; else x · the last of one fewer."""
    axes = np.flatnonzero(term)
    return len(axes), int(axes[-1]), bool(term[axes[-1]] > 1)
