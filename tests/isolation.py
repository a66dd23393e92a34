"""Keeps parallel workers' LSL streams apart: a recording takes in every marker stream that it can see."""

import ctypes
import os
import socket
import struct
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNET, SIOCSIFFLAGS, UP_AND_LOOPBACK = 0x40000000, 0x8914, 0x9
NO_LSL = ("channels", "dsp", "evaluation", "io", "methods", "offline", "timestamps", "training")


def take_own_network():
    """With nothing but loopback. False where that is not allowed, as without root or off Linux."""
    if sys.platform != "linux" or ctypes.CDLL(None).unshare(CLONE_NEWNET):
        return False
    import fcntl

    with socket.socket() as probe:
        fcntl.ioctl(probe, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", UP_AND_LOOPBACK))
    return True


@contextmanager
def taking_turns():
    """One worker of this run at a time."""
    lock = Path(tempfile.gettempdir(), f"rtclean-tests-{os.environ['PYTEST_XDIST_TESTRUNUID']}")
    while True:
        try:
            lock.mkdir()
            break
        except (FileExistsError, PermissionError):
            time.sleep(0.02)
    try:
        yield
    finally:
        lock.rmdir()
