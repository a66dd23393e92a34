"""This computer's clock, and keeping LSL on this computer."""

import atexit
import os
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
    return min(-time.time() + local_clock() for _ in range(3))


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
    pylsl.set_config_filename(file.name)  # on Windows, liblsl may not see a change of the environment
