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
from contextlib import ExitStack, contextmanager
from types import FrameType

from threadpoolctl import threadpool_limits

# The cleaning thread gives up the interpreter at every compiled kernel, and by default may wait 5 ms to
# get it back from a thread that is drawing. Windows rounds down to whole ms, and would spin.
SWITCH_INTERVAL_S = 0.001 if sys.platform == "win32" else 0.0002
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # no system has them all
GRACE_S, SECOND_GRACE_S = 2.2, 0.5  # how long slow parts may take after one signal, and after another
KILL_AFTER_S = 4.4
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
        self.received = self._deferred = False
        self.deadline = math.inf

    def defer(self) -> None:
        self._deferred = True

    def __enter__(self) -> StopSignals:
        self._undo = undo = ExitStack()
        if threading.current_thread() is not threading.main_thread():
            return self
        numbers = [getattr(signal, name) for name in STOP_SIGNALS if hasattr(signal, name)]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # under nohup
            numbers.remove(signal.SIGHUP)
        for number in numbers:
            previous = signal.signal(number, self._handle)
            undo.callback(signal.signal, number, previous)
        # A handler runs only when the main thread can, but a signal's number reaches this socket at once.
        reader, writer = socket.socketpair()
        undo.enter_context(writer).setblocking(False)
        previous_fd = signal.set_wakeup_fd(writer.fileno())
        undo.callback(signal.set_wakeup_fd, previous_fd)
        done = threading.Event()
        undo.callback(done.set)
        threading.Thread(target=_kill_if_stuck, args=(reader, numbers, done), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        grace_s = SECOND_GRACE_S if self.received else GRACE_S
        self.deadline = min(self.deadline, time.monotonic() + grace_s)
        self.received = True
        if not self._deferred:  # every time, since a library may swallow one
            raise KeyboardInterrupt


def _kill_if_stuck(reader: socket.socket, stop_signals: list[int], done: threading.Event) -> None:
    with reader:
        while received := reader.recv(1):
            if received[0] in stop_signals and not done.wait(KILL_AFTER_S):
                threading.Timer(0.1, os._exit, [1]).start()  # first, since the terminal may be what is stuck
                os.write(2, STUCK)
