"""Removes muscle and eye artifacts from live EEG. The names in `__all__` are the public interface."""

import os

TYPE_CHECKING = False  # not typing's: nothing slow may be imported before `cli.main` takes over Ctrl-C
if TYPE_CHECKING:
    from rtclean.cleaner import Cleaner
    from rtclean.decoding.api import decode
    from rtclean.errors import UserError

# onnxruntime reports its use to its maker unless told otherwise before it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = ["Cleaner", "UserError", "decode"]
_MODULES = {"Cleaner": "rtclean.cleaner", "UserError": "rtclean.errors", "decode": "rtclean.decoding.api"}
__version__ = "0.2.0"


def __getattr__(name: str) -> object:
    # Loaded on first use, so that commands which clean nothing do not wait for numba and scipy.
    if name not in _MODULES:
        raise AttributeError(f"module 'rtclean' has no attribute {name!r}")
    return getattr(__import__(_MODULES[name], fromlist=[name]), name)
