"""One byte for each decision, to a robot or a microcontroller."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import serial

from rtclean.core.errors import UserError

RETRY_S = 2.0
STUCK_S = 0.25  # not 0, with which pyserial spins for ever on a full buffer


class SerialOut:
    """A port that is unplugged or not being read is reported, and tried again."""

    def __init__(self, port: str, baud: int, say: Callable[[str], object]) -> None:
        try:
            self._port = serial.Serial(port, baud, write_timeout=STUCK_S)
        except (OSError, ValueError, OverflowError) as error:
            raise UserError(
                f"Cannot open the serial port {port!r}: {error}. `rtclean list` shows the ports."
            ) from None
        self._say = say
        self._retry_at: float | None = None

    def send(self, byte: int) -> None:
        if self._retry_at is not None and monotonic() < self._retry_at:
            return
        try:
            if not self._port.is_open:
                self._port.open()
            self._port.write(bytes([byte]))
        except OSError as error:
            if self._retry_at is None:
                self._say(f"The serial port {self._port.port} failed ({error}). Decisions go on over LSL.")
            self._retry_at = monotonic() + RETRY_S
            # Bytes that are stuck would make closing wait, and would be stale commands if they did arrive.
            with suppress(Exception):  # termios has an error type of its own
                self._port.reset_output_buffer()
            if not isinstance(error, serial.SerialTimeoutException):  # reopening resets an Arduino
                self._port.close()
            return
        if self._retry_at is not None:
            self._retry_at = None
            self._say(f"The serial port {self._port.port} works again.")

    def close(self) -> None:
        self._port.close()
