"""One byte for each decision, to a robot or a microcontroller."""

import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, sleep

import serial

from rtclean.errors import UserError

HALT = 0
RETRY_S = 0.2
STUCK_S = 0.25  # not 0, with which pyserial spins for ever on a full buffer
LAST_HALT_S = 2.5  # how long the exit waits for a port that is stuck or unplugged


class SerialOut:
    """Keeps a device on the newest command, and halts it when that goes stale and at `close`.

    A thread does the writing, so a stuck port holds up no decision and a stuck decoder holds up no halt.
    A byte that cannot be written is tried again until it is, or until a newer one replaces it.
    """

    def __init__(self, port: str, baud: int, max_age: float, say: Callable[[str], object]) -> None:
        try:
            self._port = serial.Serial(port, baud, write_timeout=STUCK_S)
        except (OSError, ValueError, OverflowError) as error:
            raise UserError(
                f"Cannot open the serial port {port!r}: {error}. `rtclean list` shows the ports."
            ) from None
        self._max_age = max_age
        self._say = say
        self._title = f"The serial port {port}"
        self._messages: deque[str] = deque()  # the thread must not wait for a terminal
        self._change = threading.Condition()
        self._unsent: int | None = None
        self._stale_at = math.inf
        self._halted = self._late = self._failing = False
        self._close_by = math.inf
        self._thread = threading.Thread(target=self._run, name="serial", daemon=True)
        self._thread.start()

    def send(self, byte: int, age: float) -> None:
        """`age` is the seconds since the last sample behind the decision. An old one halts the device."""
        if age <= self._max_age:
            self._late = False
            with self._change:
                self._unsent = byte
                self._halted = False
                self._stale_at = monotonic() + 2 * self._max_age - max(0.0, age)
                self._change.notify()
            return
        self.halt()
        if not self._late:
            self._late = True
            self._messages.append(
                f"{self._title} gets no commands while decisions are over {self._max_age:g} s old "
                f"(--serial-max-age). This one is {age:.1f} s old."
            )

    def halt(self) -> None:
        with self._change:
            if not self._halted:
                self._unsent = HALT
                self._halted = True
                self._stale_at = math.inf
                self._change.notify()

    def report(self) -> None:
        """Say what has happened to the port since the last call."""
        while self._messages:
            self._say(self._messages.popleft())

    def close(self) -> None:
        with self._change:
            self.halt()
            self._close_by = monotonic() + LAST_HALT_S
            self._change.notify()
        self._thread.join(LAST_HALT_S + 1)
        self.report()

    def _run(self) -> None:
        while monotonic() < self._close_by:
            with self._change:
                if monotonic() >= self._stale_at:
                    self.halt()
                byte, self._unsent = self._unsent, None
                if byte is None and self._close_by == math.inf:
                    self._change.wait(min(self._stale_at - monotonic(), 60))
                    continue
            if byte is None:  # the port is closing, and its halt is written
                if not self._queued():
                    break
                sleep(RETRY_S)
            elif not self._write(byte):
                with self._change:
                    if self._unsent is None:
                        self._unsent = byte
                sleep(RETRY_S)
        else:  # the time for closing ran out
            self._messages.append(f"Warning: {self._title} did not take its halt. Stop the device by hand.")
            self._discard()  # or closing would wait for it
        self._port.close()

    def _write(self, byte: int) -> bool:
        try:
            if not self._port.is_open:
                self._port.open()
            if self._queued():  # older commands that the device has not taken
                self._discard()
            self._port.write(bytes([byte]))
        except Exception as error:  # termios has an error type of its own
            if not self._failing:
                self._messages.append(f"{self._title} failed ({error}). Decisions go on over LSL.")
            self._failing = True
            self._discard()
            if not isinstance(error, serial.SerialTimeoutException):  # reopening resets an Arduino
                with suppress(OSError):
                    self._port.close()
            return False
        if self._failing:
            self._messages.append(f"{self._title} works again.")
        self._failing = False
        return True

    def _queued(self) -> bool:
        with suppress(Exception):
            return bool(self._port.out_waiting)
        return False

    def _discard(self) -> None:
        with suppress(Exception):
            self._port.reset_output_buffer()
