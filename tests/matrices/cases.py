"""Instances of the paper's problem that the nearness tests share."""

import dataclasses
import functools

import numpy as np

from benchmarks.problems import paper_instance
from benchmarks.reference import exact

# The matrix of the examples for NAG's routines g02aa and g02aj.
TRIDIAGONAL = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


N = 12


@functools.cache
def solved(eigenvalues):
    instance = paper_instance(100, eigenvalues)
    return instance, exact(instance, 1e-10)


def scaled(instance, factor, dtype=float):
    arrays = {
        k: (factor * getattr(instance, k)).astype(dtype) for k in ("Q", "lower", "upper", "ceiling")
    }
    return dataclasses.replace(instance, **arrays)
