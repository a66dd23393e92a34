"""Eight numbers that a kernel treats as one, so that eight small problems are solved side by side.

Loops over a small matrix are too short for the compiler to vectorise. With the problems along the last axis,
every operation is one vector instruction, or two or four on a processor with narrower registers.
In a kernel, `lanes(array)` hides that axis. Its items take + - * / and the functions below, among
themselves or with floats.

This is the only file that uses numba's internals, and the reason why numba's version is capped.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from rtclean.methods.dsp.jit import kernel_helper

N_LANES = 8
Lanes = Any  # one such item, or an array of them
_VECTOR = ir.VectorType(ir.DoubleType(), N_LANES)
_INDEX = ir.IntType(32)

# An intrinsic is given the types of its arguments. It returns its signature, and a function that emits its
# machine code. Kernels call it without the first parameter.
intrinsic: Any = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
extending.register_model(_LanesType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def zeros(*shape: int) -> np.ndarray:
    """(*shape, N_LANES). Each item fills one cache line: one that lies across two loads at half the speed."""
    size = int(np.prod(shape)) * N_LANES
    room = np.zeros(size + N_LANES)
    start = -room.ctypes.data // room.itemsize % N_LANES
    return room[start : start + size].reshape(*shape, N_LANES)


@intrinsic
def borrowed(_: Any, kind: Any) -> Any:
    """In a kernel: a tuple that Python holds, with no reference counts on its arrays.

    Counting is atomic and happens for every view and call, so on small matrices it outweighs the sums.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        (value,) = arguments
        for i, member in enumerate(kind):
            if isinstance(member, types.Array):
                array = context.make_array(member)(context, builder, builder.extract_value(value, i))
                array.meminfo = array.meminfo.type(None)
                value = builder.insert_value(value, array._getvalue(), i)
        return value

    return kind(kind), generate


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """A view of a contiguous float64 array (..., N_LANES), or the value of one that is (N_LANES,).

    The view does not keep the array alive.
    """
    if array.dtype != types.float64 or array.layout != "C":
        return None
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False) if array.ndim > 1 else _LANES

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        plain = context.make_array(array)(context, builder, arguments[0])
        data = builder.bitcast(plain.data, _VECTOR.as_pointer())
        if result == _LANES:
            return builder.load(data, align=1)
        shape, strides = (cgutils.unpack_tuple(builder, x)[:-1] for x in (plain.shape, plain.strides))
        view = context.make_array(result)(context, builder)
        return populate_array(view, data, shape, strides, 8 * N_LANES, None)._getvalue()

    return result(array), generate


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, N_LANES)(None))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), lambda context, builder, _, given: _spread(context, builder, given[0], number)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (vector,) = arguments
        for step in (4, 2, 1):
            partners = ir.VectorType(_INDEX, N_LANES)([i ^ step for i in range(N_LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v8f64")
        return builder.call(sqrt, arguments)

    return _LANES(_LANES), generate


def _define(function: Any, build: Callable[..., Any]) -> None:
    """Let kernels call `function` on two lanes, or on lanes and a number. `build` emits the instruction."""

    @extending.type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        extending.lower_builtin(function, *kinds)(generate)


def _define_arithmetic(name: str, instruction: str) -> None:
    for function in getattr(operator, name), getattr(operator, f"i{name}"):
        _define(function, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("fast",)))


def larger(a: Lanes, b: Lanes) -> Lanes:
    return np.maximum(a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return np.minimum(a, b)


def exceeds(a: Lanes, b: Lanes) -> Lanes:
    """1 where a > b, and otherwise 0."""
    return 1.0 * (a > b)


_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(exceeds, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))
_define_arithmetic("add", "fadd")
_define_arithmetic("sub", "fsub")
_define_arithmetic("mul", "fmul")
_define_arithmetic("truediv", "fdiv")


@kernel_helper
def multiply(a: Lanes, b: Lanes, out: Lanes) -> None:
    """out = a @ b.T, over the columns that both have. One of the two may hold floats.

    Four rows of `a` meet two of `b` at a time, since eight independent sums keep the processor busy.
    At an edge, some of them are the same sum.
    """
    n_rows, n_columns = len(a), len(b)
    for i in range(0, n_rows, 4):
        i1, i2, i3 = min(i + 1, n_rows - 1), min(i + 2, n_rows - 1), min(i + 3, n_rows - 1)
        a0, a1, a2, a3 = a[i], a[i1], a[i2], a[i3]
        for j in range(0, n_columns, 2):
            j1 = min(j + 1, n_columns - 1)
            b0, b1 = b[j], b[j1]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = spread(0.0)
            for c in range(min(len(a0), len(b0))):
                p, q = b0[c], b1[c]
                x0, x1, x2, x3 = a0[c], a1[c], a2[c], a3[c]
                p0, p1, p2, p3 = p0 + x0 * p, p1 + x1 * p, p2 + x2 * p, p3 + x3 * p
                q0, q1, q2, q3 = q0 + x0 * q, q1 + x1 * q, q2 + x2 * q, q3 + x3 * q
            out[i, j], out[i1, j], out[i2, j], out[i3, j] = p0, p1, p2, p3
            out[i, j1], out[i1, j1], out[i2, j1], out[i3, j1] = q0, q1, q2, q3


@kernel_helper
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
            a[j, i] = 0.0 - factor * pivot  # lanes have no unary minus
        for c in range(k):
            a[i, c] = row[c]
        a[i, i] = pivot
