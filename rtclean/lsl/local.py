"""This computer's clock, and keeping LSL on this computer."""

import atexit
import ctypes
import os
import sys
import tempfile
import time
from pathlib import Path

import pylsl
from pylsl import local_clock

# liblsl falls back to multicast if it cannot parse this: no `#` comments, and no key twice.
LOOPBACK_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[tuning]
MulticastMinRTT = 0.05
[log]
level = -1
"""


def unix_offset() -> float:
    """The local LSL clock minus Unix time. The least of three, as a pause between two readings adds to it."""
    return min(-_unix_time() + local_clock() for _ in range(3))


def _unix_time() -> float:
    if sys.platform == "win32":  # where, before Python 3.13, time.time() moves in steps of 15.6 ms
        ticks = ctypes.c_uint64()  # of 100 ns, since 1601
        ctypes.windll.kernel32.GetSystemTimePreciseAsFileTime(ctypes.byref(ticks))
        return (ticks.value - 116_444_736_000_000_000) / 1e7
    return time.time()


def confine_to_this_computer() -> None:
    """Keep LSL's discovery on loopback, in this process and its children.

    Call it before any other use of LSL, which reads its settings once. A consumer that is started
    elsewhere on this computer still finds the streams if its own settings look on loopback.
    """
    current = Path(os.environ.get("LSLAPICFG", ""))
    if current.is_file() and current.read_bytes().split() == LOOPBACK_CONFIG.encode().split():
        return
    with tempfile.NamedTemporaryFile("w", prefix="rtclean-lsl-", suffix=".cfg", delete=False) as file:
        file.write(LOOPBACK_CONFIG)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = file.name
    # On Windows, liblsl may not see a change of the environment, nor open a path such as C:\Users\Zoë.
    pylsl.set_config_content(LOOPBACK_CONFIG)
