"""How every numba kernel is compiled and cached.

A class that uses a kernel calls it with no samples in its constructor, so that it is compiled by then.
"""

import hashlib
import logging
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, typeof
from numba.extending import register_jitable

TINY = 1e-30  # added to a filter's input, so that its state never decays into the slow subnormal numbers
FAST = {"fastmath": True, "error_model": "numpy"}  # for code that never meets a NaN
ROOT = Path(__file__).parents[3]


@cache
def _sources(path: Path) -> frozenset[bytes]:
    """The content of a file, and of all that it imports from the package, however indirectly."""
    content = path.read_bytes()
    found = {content}
    for package, names in re.findall(r"^from (rtclean\S*) import ([\w, ]*)", content.decode(), re.MULTILINE):
        for name in ["", *names.split(", ")]:  # an imported name may itself be a module
            file = ROOT.joinpath(*package.split("."), name).with_suffix(".py")
            if file.is_file():
                found |= _sources(file)
    return frozenset(found)


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("rtclean").warning(
        "No folder can be written to keep the compiled filters in, so every start compiles them again. "
        "Set NUMBA_CACHE_DIR to one that can."
    )


def kernel(function: Any, **options: Any) -> Any:
    """A decorator that compiles a function and keeps the result on disk.

    numba would notice a change only in the kernel's own file, so its name gets a hash of the imported files.
    """
    sources = sorted(_sources(Path(function.__code__.co_filename)))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(sources)).hexdigest()[:10]
    try:
        return njit(function, cache=True, nogil=True, **options)
    except RuntimeError:
        _warn_of_no_cache()
        return njit(function, nogil=True, **options)


fast_kernel: Any = partial(kernel, **FAST)
# For a function that only kernels call. It needs no entry from Python, and so compiles several times faster.
kernel_helper = register_jitable(**FAST)


def bound(function: Any, fixed: tuple[Any, ...], *examples: Any) -> Any:
    """Compile a kernel, and fix its first arguments. The others must have the types of `examples`.

    Otherwise numba works out every array's type in every call, which costs more than a small kernel.
    """
    return partial(function.compile(tuple(typeof(value) for value in (*fixed, *examples))), *fixed)


def new_state(shape: int | tuple[int, ...], *fields: str) -> np.ndarray:
    """Records of floats that start at 0. A kernel writes `state[c].level`, and Python `state["level"]`."""
    return np.zeros(shape, _record_type(fields))


@cache  # numba recognises the same dtype object quicker than an equal one, in every call of a kernel
def _record_type(fields: tuple[str, ...]) -> np.dtype:
    return np.dtype([(field, float) for field in fields], align=True)
