"""Serial ports, and the `serial:` source: one sample a line, as Arduino-style amplifiers print them."""

import math
import re
import time
from contextlib import suppress

import numpy as np
import serial
from serial.tools import list_ports

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk, Event
from rtclean.errors import MAX_LINE_LENGTH, UserError
from rtclean.sources.drivers.base import DeviceInfo, Lost, Unavailable
from rtclean.sources.lsl import local_clock
from rtclean.sources.settings import SourceSettings

PORT_TIMEOUT_S = 0.02  # never changed, since that would reconfigure the port
LISTEN_S = 4.0  # opening the port resets an Arduino, which then says nothing for 2 s
N_AGREEING = 3  # lines of one width in a row that fix the number of columns
GIVE_UP_S = 5.0


def find_ports() -> dict[str, str]:
    """Each serial port's name and description."""
    return {port.device: port.description for port in sorted(list_ports.comports())}


class Port:
    """A serial port whose failures are those of a driver: Unavailable and Lost."""

    def __init__(self, name: str, baud: int) -> None:
        self.name, self._baud = name, baud
        self._port: serial.SerialBase | None = None

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> None:
        try:
            self._port = serial.serial_for_url(self.name, self._baud, timeout=PORT_TIMEOUT_S)
        except OSError as error:
            raise Unavailable(
                f"Cannot open the serial port {self.name!r}: {error.strerror or error}. "
                f"Available: {', '.join(find_ports()) or 'none'}."
            ) from None
        except (ValueError, OverflowError) as error:
            raise UserError(f"Cannot use the serial port {self.name!r}: {error}.") from None

    def read_bytes(self, timeout: float) -> bytes:
        """Whatever has come, as soon as anything has."""
        port = self._port
        assert port is not None
        deadline = time.monotonic() + timeout
        first = b""
        try:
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


def split_line(line: bytes) -> list[str]:
    text = line.decode(errors="replace").strip("\ufeff\0 \t\r,;")
    if ";" in text or "\t" in text:  # a comma is then a decimal comma
        return [field.strip().replace(",", ".") for field in re.split(r"[;\t]", text)]
    if "," in text:
        return [field.strip() for field in text.split(",")]
    return re.sub(r":\s+", ":", text).split()


def parse_fields(fields: list[str]) -> list[float]:
    """Takes `12.5` and, as the Arduino plotter does, `C3:12.5`. Empty unless every field is a number."""
    try:
        return [float(field.rpartition(":")[2]) for field in fields]
    except ValueError:
        return []


def _parse_lines(lines: list[bytes], width: int) -> tuple[list[list[float]], bytes]:
    """The samples among `lines`, and the last line that was garbled, if any."""
    rows = []
    garbled = b""
    for line in lines:
        fields = split_line(line)
        values = parse_fields(fields)
        is_message = not parse_fields(fields[:1]) or (len(fields) == 1 and ":" in fields[0])  # "Battery: 80"
        if len(values) == width:
            rows.append(values)
        elif not is_message:  # it was meant as a sample, so it keeps its place in time
            rows.append([math.nan] * width)
            garbled = line
    return rows, garbled


def _column_names(header: list[str], fields: list[str]) -> list[str]:
    """From the labels in a sample's `fields`, or from the line of text before it. Empty if neither fits."""
    if all(":" in field for field in fields):
        header = [field.rpartition(":")[0].strip() for field in fields]
    fits = len(header) == len(fields) and all(len(name.split()) <= 3 for name in header)
    return header if fits else []


class SerialDriver:
    def __init__(self, port: str, settings: SourceSettings) -> None:
        if not settings.sfreq:
            raise UserError("A serial source does not state its sampling rate. Give it with --sfreq.")
        self._port = Port(port, settings.baud)
        self._ch_names: list[str] = []
        self._partial_line = b""
        self._first_chunk: Chunk | None = None
        self._warned = False

    def open(self) -> DeviceInfo:
        self._port.open()
        self._partial_line = b""
        try:
            rows, ch_names = self._listen()
        except Lost as reason:
            self.close()
            raise Unavailable(f"Lost {self._port.name}: {reason}.") from None
        except UserError:
            self.close()
            raise
        width = len(rows[0])
        if ch_names or len(self._ch_names) != width:  # a device that was not reset does not repeat its header
            self._ch_names = ch_names or [f"Ch{i + 1}" for i in range(width)]
        self._first_chunk = Chunk(np.array(rows), np.full(len(rows), local_clock()))
        return DeviceInfo(
            name=re.split(r"[/\\]", self._port.name)[-1] or "serial",
            source_id=f"serial:{self._port.name}",
            sfreq=0.0,
            channels=tuple(Channel(name) for name in self._ch_names),
            stamp_kind="arrival",
        )

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        if self._first_chunk:
            chunk, self._first_chunk = self._first_chunk, None
            return chunk
        lines = self._read_lines(timeout)
        if not lines and silent > GIVE_UP_S:
            raise Lost("it is silent")
        now = local_clock()
        rows, garbled = _parse_lines(lines, len(self._ch_names))
        events = []
        if garbled and not self._warned:
            self._warned = True
            text = f"Garbled lines, such as {garbled[:60]!r}, are flagged as faulty samples."
            events.append(Event("warning", text))
        return Chunk(np.array(rows), np.full(len(rows), now), events=events) if rows else None

    def close(self) -> None:
        self._port.close()

    def _read_lines(self, timeout: float) -> list[bytes]:
        received = self._partial_line + self._port.read_bytes(timeout)
        *lines, self._partial_line = re.split(rb"[\r\n]+", received)
        if len(self._partial_line) > MAX_LINE_LENGTH:
            raise Lost(f"it sent a line of over {MAX_LINE_LENGTH} characters")
        return [line for line in lines if line.strip()]

    def _listen(self) -> tuple[list[list[float]], list[str]]:
        """The first samples, and the columns' names if the device gives any."""
        deadline = local_clock() + LISTEN_S
        lines = self._read_lines(0.05)
        # If it was sending already, the first line may lack its start.
        cut = bool(lines or self._partial_line)
        header: list[str] = []
        rows: list[list[float]] = []
        line = b""
        while local_clock() < deadline:
            for i, line in enumerate(lines):
                fields = split_line(line)
                values = parse_fields(fields)
                if rows and len(values) != len(rows[0]):
                    rows = []
                if not values:
                    header = fields
                elif not cut:
                    rows.append(values)
                cut = False
                if len(rows) == N_AGREEING:
                    later_rows, _ = _parse_lines(lines[i + 1 :], len(fields))
                    return rows + later_rows, _column_names(header, fields)
            lines = self._read_lines(0.05)
        example = (line or self._partial_line)[:60]
        problem = f"sends no lines of numbers, but {example!r}. Is --baud right?" if example else "is silent."
        raise Unavailable(f"The serial port {self._port.name!r} {problem}")
