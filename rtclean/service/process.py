"""Sets this process up for low latency and a clean stop, and puts things back afterwards."""

from __future__ import annotations

import gc
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from threadpoolctl import threadpool_limits

# The cleaning thread gives up the interpreter at every compiled kernel, and by default may wait 5 ms to
# get it back from a thread that is drawing. Windows rounds down to whole ms, and would spin.
SWITCH_INTERVAL_S = 0.001 if sys.platform == "win32" else 0.0002
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # no system has them all
PATIENCE_S, HASTE_S = 2.2, 0.5  # for what is slow, after one signal and after another
LAST_RESORT_S = 4.4
STUCK = b"rtclean: something is stuck, so it ends without finishing.\n"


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
    `deadline` is when to stop waiting for what is slow. A process that is stuck even so is ended.
    """

    def __init__(self) -> None:
        self.received, self.deadline, self._deferred = False, math.inf, False

    def defer(self) -> None:
        self._deferred = True

    def __enter__(self) -> StopSignals:
        main = threading.current_thread() is threading.main_thread()
        names = [name for name in STOP_SIGNALS if main and hasattr(signal, name)]
        if "SIGHUP" in names and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # under nohup
            names.remove("SIGHUP")
        self._before = {name: signal.signal(getattr(signal, name), self._handle) for name in names}
        if names:
            # A handler runs only when the main thread can. This socket hears of a signal in any case.
            heard, self._wire = socket.socketpair()
            self._wire.setblocking(False)
            self._wakeup, self._left = signal.set_wakeup_fd(self._wire.fileno()), threading.Event()
            threading.Thread(target=self._last_resort, args=(heard,), name="signals", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._before:
            self._left.set()
            signal.set_wakeup_fd(self._wakeup)
            self._wire.close()
        for name, handler in self._before.items():
            signal.signal(getattr(signal, name), handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.deadline = min(self.deadline, time.monotonic() + (HASTE_S if self.received else PATIENCE_S))
        self.received = True
        if not self._deferred:  # every time, since a library may swallow one
            raise KeyboardInterrupt

    def _last_resort(self, heard: socket.socket) -> None:
        with heard:
            while number := heard.recv(1):
                if signal.Signals(number[0]).name in self._before and not self._left.wait(LAST_RESORT_S):
                    threading.Timer(0.1, os._exit, [1]).start()  # the terminal may be what is stuck
                    os.write(2, STUCK)
