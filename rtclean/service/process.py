"""Sets this process up for low latency and a clean stop, and puts things back afterwards."""

from __future__ import annotations

import gc
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from threadpoolctl import threadpool_limits

# The cleaning thread gives up the interpreter at every compiled kernel, and by default may wait 5 ms to
# get it back from a thread that is drawing.
SWITCH_INTERVAL_S = 0.0002
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # no system has them all


@contextmanager
def low_latency() -> Iterator[None]:
    """Enter once everything is imported and built."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    gc.freeze()  # a full collection of numba's and scipy's objects would stop every thread for 50 ms or more
    try:
        with threadpool_limits(1):
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


class StopSignals:
    """Inside this context, Ctrl-C and its kin set `received`.

    Until `defer` is called they also raise KeyboardInterrupt, which ends a wait for the source.
    """

    def __init__(self) -> None:
        self.received = False
        self._deferred = False

    def defer(self) -> None:
        self._deferred = True

    def __enter__(self) -> StopSignals:
        main = threading.current_thread() is threading.main_thread()
        names = [name for name in STOP_SIGNALS if main and hasattr(signal, name)]
        if "SIGHUP" in names and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # under nohup
            names.remove("SIGHUP")
        self._before = {name: signal.signal(getattr(signal, name), self._handle) for name in names}
        return self

    def __exit__(self, *_: object) -> None:
        for name, handler in self._before.items():
            signal.signal(getattr(signal, name), handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.received = True
        if not self._deferred:  # every time, since a library may swallow one
            raise KeyboardInterrupt
