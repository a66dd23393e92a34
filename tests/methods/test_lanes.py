"""The lanes' arithmetic and matrix routines against numpy."""

import numpy as np
import pytest
from numba import njit

from rtclean.methods.wiener.lanes import (
    N_LANES,
    exceeds,
    invert,
    lanes,
    larger,
    multiply,
    root,
    smaller,
    total,
    zeros,
)


@njit
def formula(a, b, out):
    x, y = lanes(a), lanes(b)
    lanes(out)[0] = root(larger(x, 0.5)) / (2 - y) + exceeds(x, y) * smaller(x, y)
    return total(x)


@njit
def inverse_of_product(a, out, row):
    multiply(lanes(a), lanes(a), lanes(out))
    invert(lanes(out), lanes(row))


def test_each_lane_is_worked_out_alone():
    (a, b), out = np.random.default_rng(0).standard_normal((2, N_LANES)), zeros(1)
    assert formula(a, b, out) == pytest.approx(a.sum())
    np.testing.assert_allclose(out[0], np.sqrt(np.maximum(a, 0.5)) / (2 - b) + (a > b) * np.minimum(a, b))


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_products_and_inverses_of_any_size(n):
    a, out = np.random.default_rng(n).standard_normal((n, 11, N_LANES)), zeros(n, n)
    inverse_of_product(a, out, zeros(n))
    np.testing.assert_allclose(out.T, np.linalg.inv(np.einsum("icl,jcl->lij", a, a)), atol=1e-9)
    assert out.ctypes.data % 64 == 0
