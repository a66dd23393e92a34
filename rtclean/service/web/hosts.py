"""Which Host headers are answered.

A page on another site can point a name of its own at this computer and then read whatever answers to
that name. So only names that no other site controls are accepted. The port is not compared, since a
tunnel or a container changes it.
"""

import ipaddress
import re
import socket


def is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def host_allowed(header: str, bound: str) -> bool:
    """Whether a server that was told to listen on `bound` may answer a request with this Host."""
    match = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d+)?", header.strip().lower())
    if not match:
        return False
    name = match[1] or match[2]
    if is_loopback(name) or name == bound.lower():
        return True
    own = socket.gethostname().lower()
    return not is_loopback(bound.lower()) and (bool(_address(name)) or name in (own, f"{own}.local"))


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
