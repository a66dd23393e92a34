"""Eight numbers that a kernel treats as one, so that eight small problems are solved side by side.

Loops over a small matrix are too short for the compiler to vectorise. With the problems along the last axis,
every operation is one vector instruction, or two or four on a processor with narrower registers.
In a kernel, `lanes(array)` hides that axis. Its items take + - * / and the functions below, among
themselves or with floats.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from rtclean.methods.dsp.jit import primitive

N_LANES = 8
Lanes = Any  # one such item, or an array of them
_VECTOR, _INDEX, _FAST = ir.VectorType(ir.DoubleType(), N_LANES), ir.IntType(32), ("fast",)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def zeros(*shape: int) -> np.ndarray:
    """(*shape, N_LANES). Each item fills one cache line: one that lies across two loads at half the speed."""
    size = int(np.prod(shape)) * N_LANES
    room = np.zeros(size + N_LANES)
    return room[-room.ctypes.data // room.itemsize % N_LANES :][:size].reshape(*shape, N_LANES)


@primitive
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


@primitive
def spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), lambda context, builder, _, given: _spread(context, builder, given[0], number)


@primitive
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (vector,) = arguments
        for step in (4, 2, 1):
            partners = ir.VectorType(_INDEX, N_LANES)([i ^ step for i in range(N_LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@primitive
def root(_: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v8f64"), arguments
        )

    return _LANES(_LANES), generate


def _binary(function: Any, build: Callable[..., Any]) -> Any:
    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(function, *kinds)(generate)
    return function


def larger(a: Lanes, b: Lanes) -> Lanes:
    return np.maximum(a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return np.minimum(a, b)


def exceeds(a: Lanes, b: Lanes) -> Lanes:
    """1 where a > b, and otherwise 0."""
    return 1.0 * (a > b)


_binary(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_binary(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_binary(exceeds, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _form in (_name, f"i{_name}"):
        _binary(
            getattr(operator, _form),
            lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FAST),
        )
