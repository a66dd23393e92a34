"""Removes muscle and eye artifacts from live EEG. The names in `__all__` are the public interface."""

import os

TYPE_CHECKING = False  # not typing's: nothing slow may be imported before `cli.main` takes over Ctrl-C
if TYPE_CHECKING:
    from rtclean.cleaner import Cleaner
    from rtclean.decoding.api import decode
    from rtclean.errors import UserError
    from rtclean.offline.raw import clean_raw, read_raw
    from rtclean.offline.transformer import EpochCleaner

# onnxruntime reports its use to its maker unless told otherwise before it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = ["Cleaner", "EpochCleaner", "UserError", "clean_raw", "decode", "read_raw"]
_MODULES = {
    "Cleaner": "rtclean.cleaner",
    "EpochCleaner": "rtclean.offline.transformer",
    "UserError": "rtclean.errors",
    "clean_raw": "rtclean.offline.raw",
    "decode": "rtclean.decoding.api",
    "read_raw": "rtclean.offline.raw",
}
__version__ = "0.3.0"


def __getattr__(name: str) -> object:
    # Loaded on first use, so that nobody waits for numba, MNE or scikit-learn who does not need them.
    if name not in _MODULES:
        raise AttributeError(f"module 'rtclean' has no attribute {name!r}")
    return getattr(__import__(_MODULES[name], fromlist=[name]), name)
