"""Small pieces of linear algebra for kernels to call."""

from __future__ import annotations

import numpy as np

from rtclean.methods.dsp.jit import part
from rtclean.methods.wiener.lanes import Lanes, spread


@part
def blend(mean: np.ndarray, new: np.ndarray, keep: float, add: float) -> None:
    """mean = keep * mean + add * new, in place, on contiguous arrays."""
    a, b = mean.reshape((mean.size,)), new.reshape((new.size,))
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


@part
def multiply(a: Lanes, b: Lanes, out: Lanes) -> None:
    """out = a @ b.T, over the columns that both have. One of the two may hold floats.

    Eight sums at a time keep the processor busy. At an edge, some of them are the same sum.
    """
    rows, columns, zero = len(a), len(b), spread(0.0)
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a0, a1, a2, a3 = a[i], a[i1], a[i2], a[i3]
        for j in range(0, columns, 2):
            j1 = min(j + 1, columns - 1)
            b0, b1 = b[j], b[j1]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
            for c in range(min(len(a0), len(b0))):
                p, q, x0, x1, x2, x3 = b0[c], b1[c], a0[c], a1[c], a2[c], a3[c]
                p0, p1, p2, p3 = p0 + x0 * p, p1 + x1 * p, p2 + x2 * p, p3 + x3 * p
                q0, q1, q2, q3 = q0 + x0 * q, q1 + x1 * q, q2 + x2 * q, q3 + x3 * q
            out[i, j], out[i1, j], out[i2, j], out[i3, j] = p0, p1, p2, p3
            out[i, j1], out[i1, j1], out[i2, j1], out[i3, j1] = q0, q1, q2, q3


@part
def invert(a: Lanes, row: Lanes) -> None:
    """In place, by Gauss-Jordan; a positive definite matrix needs no pivoting.

    It takes floats or lanes, and `row` is scratch of the same kind.
    """
    k = len(a)
    for i in range(k):
        pivot = 1.0 / a[i, i]
        for c in range(k):
            row[c] = a[i, c] * pivot
        for j in range(k):
            factor = a[j, i]
            for c in range(k):
                a[j, c] -= factor * row[c]
            a[j, i] = 0.0 - factor * pivot
        for c in range(k):
            a[i, c] = row[c]
        a[i, i] = pivot
