"""Removes muscle and eye artifacts from live EEG. The names in `__all__` are the public interface."""

import os
from typing import TYPE_CHECKING, Any

from rtclean.core.errors import UserError

if TYPE_CHECKING:
    from rtclean.cleaner import Cleaner

# onnxruntime reports its use to its maker unless told otherwise before it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = ["Cleaner", "UserError"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that commands which clean nothing do not wait for numba and scipy.
    if name == "Cleaner":
        from rtclean.cleaner import Cleaner

        return Cleaner
    raise AttributeError(f"module 'rtclean' has no attribute {name!r}")
