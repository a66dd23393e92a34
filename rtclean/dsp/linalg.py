"""Small pieces of linear algebra for kernels to call."""

from __future__ import annotations

import numpy as np

from rtclean.dsp.jit import part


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
