"""How every numba kernel is compiled and cached."""

from __future__ import annotations

import hashlib
import logging
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import njit, typeof, types
from numba.extending import intrinsic, register_jitable

FAST = {"fastmath": True, "error_model": "numpy"}  # for code that never meets a NaN
primitive: Any = intrinsic  # makes a function for kernels out of one that emits its machine code
ROOT = Path(__file__).parents[3]


@cache
def _sources(path: Path) -> frozenset[bytes]:
    """The content of a file, and of all that it imports from the package, however indirectly."""
    content = path.read_bytes()
    imports = re.findall(r"^from (rtclean\S*) import ([\w, ]*)", content.decode(), re.MULTILINE)
    modules = ([*package.split("."), name] for package, names in imports for name in ["", *names.split(", ")])
    files = (ROOT.joinpath(*parts).with_suffix(".py") for parts in modules)
    return frozenset([content]).union(*(_sources(file) for file in files if file.is_file()))


@cache
def _note_no_cache() -> None:
    logging.getLogger("rtclean").warning(
        "No folder can be written to keep the compiled filters in, so every start compiles them again. "
        "Set NUMBA_CACHE_DIR to one that can."
    )


def kernel(function: Any, **options: Any) -> Any:
    """numba watches only a kernel's own file, so the name that it is cached under covers the others."""
    sources = sorted(_sources(Path(function.__code__.co_filename)))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(sources)).hexdigest()[:10]
    try:
        return njit(function, cache=True, nogil=True, **options)
    except RuntimeError:
        _note_no_cache()
        return njit(function, nogil=True, **options)


def bound(function: Any, fixed: tuple[Any, ...], *like: Any) -> Any:
    """Compiles a kernel now and gives it its first arguments. The others must have the types of `like`.

    Otherwise numba works out every array's type in every call, which costs more than a small kernel.
    """
    return partial(function.compile(tuple(typeof(value) for value in (*fixed, *like))), *fixed)


@primitive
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


fast_kernel: Any = partial(kernel, **FAST)
# Called by kernels only. With no entry from Python to build, these compile several times faster.
part = register_jitable(**FAST)
