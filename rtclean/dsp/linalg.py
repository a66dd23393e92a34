"""How wiener-net's kernels are compiled, and the small pieces that they share."""

from __future__ import annotations

import numpy as np
from numba import njit
from numba.extending import register_jitable

kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
# Called by kernels only. With no entry from Python to build, these compile several times faster.
part = register_jitable(fastmath=True, error_model="numpy")


@part
def blend(mean: np.ndarray, new: np.ndarray, keep: float, add: float) -> None:
    """mean = keep * mean + add * new, in place, on contiguous arrays."""
    a, b = mean.ravel(), new.ravel()
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


@part
def inner(a: np.ndarray, b: np.ndarray) -> float:
    x, y, total = a.ravel(), b.ravel(), 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@part
def invert(a: np.ndarray) -> None:
    """In place, by Gauss-Jordan; a positive definite matrix needs no pivoting."""
    k = len(a)
    row = np.empty(k)
    for i in range(k):
        pivot = 1 / a[i, i]
        a[i, i] = 1.0
        for c in range(k):
            row[c] = a[i, c] * pivot
        for j in range(k):
            factor, a[j, i] = a[j, i], 0.0
            for c in range(k):
                a[j, c] -= factor * row[c]
        for c in range(k):
            a[i, c] = row[c]
