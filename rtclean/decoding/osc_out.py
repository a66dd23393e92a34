"""Sends each command to a game, as an Open Sound Control (OSC) message over UDP."""

from collections.abc import Callable, Sequence

from pythonosc.udp_client import SimpleUDPClient

from rtclean.errors import UserError

ADDRESS = "/rtclean/command"


class OscOut:
    def __init__(self, target: str, say: Callable[[str], object]) -> None:
        """`target` is HOST:PORT."""
        host, _, port = target.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise UserError(f"--osc takes HOST:PORT, such as 127.0.0.1:9000, not {target!r}.")
        # Most games listen only on IPv4, and localhost may stand for ::1.
        host = "127.0.0.1" if host.lower() == "localhost" else host.strip("[]")
        try:
            self._client = SimpleUDPClient(host, int(port))
        except (OSError, UnicodeError) as error:
            raise UserError(f"Cannot send OSC to {target}: {error}.") from None
        self._target, self._say = target, say

    def send(self, command: str, labels: Sequence[str]) -> None:
        """The message has the label, and its number from 1, as on a serial port."""
        try:
            self._client.send_message(ADDRESS, [command, labels.index(command) + 1])
        except OSError as error:
            self._say(f"Warning: the command {command} was not sent to {self._target}: {error}.")

    def close(self) -> None:
        self._client.close()
