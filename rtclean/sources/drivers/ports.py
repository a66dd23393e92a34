"""Serial ports, with their failures put in a source's terms."""

import time
from contextlib import suppress

import serial
from serial.tools import list_ports

from rtclean.errors import UserError
from rtclean.sources.drivers.base import Lost, Unavailable

TURN_S = 0.02  # the port's one timeout, since setting another reconfigures it


def find_ports() -> dict[str, str]:
    """Each serial port's name and description."""
    return {port.device: port.description for port in sorted(list_ports.comports())}


class Port:
    def __init__(self, name: str, baud: int) -> None:
        self.name, self._baud = name, baud
        self._port: serial.SerialBase | None = None

    def open(self) -> None:
        try:
            self._port = serial.serial_for_url(self.name, self._baud, timeout=TURN_S)
        except OSError as error:
            raise Unavailable(
                f"Cannot open the serial port {self.name!r}: {error.strerror or error}. "
                f"Available: {', '.join(find_ports()) or 'none'}."
            ) from None
        except (ValueError, OverflowError) as error:
            raise UserError(f"Cannot use the serial port {self.name!r}: {error}.") from None

    def read(self, timeout: float) -> bytes:
        """Whatever has come, as soon as anything has."""
        port = self._port
        assert port is not None
        try:
            first, deadline = b"", time.monotonic() + timeout
            while not first and time.monotonic() < deadline:
                first = port.read(1)
            return first + port.read(port.in_waiting)
        except Exception:  # pyserial passes on whatever the platform raises, termios.error included
            raise Lost("its serial port has closed") from None

    def close(self) -> None:
        if self._port is not None:
            with suppress(OSError):
                self._port.close()
            self._port = None
