"""The `serial:` source: one sample a line, as Arduino-style amplifiers print them."""

import math
import re

import numpy as np

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk, Event
from rtclean.errors import MAX_LINE_LENGTH, UserError
from rtclean.sources.drivers.base import DeviceInfo, Lost, Unavailable
from rtclean.sources.drivers.ports import Port
from rtclean.sources.lsl import local_clock

LISTEN_S = 4.0  # opening the port resets an Arduino, which then says nothing for 2 s
AGREEING = 3  # lines of one width in a row that fix the number of columns
GIVE_UP_S = 5.0


def split_line(line: bytes) -> list[str]:
    text = line.decode(errors="replace").strip("\ufeff\0 \t\r,;")
    if ";" in text or "\t" in text:  # a comma is then a decimal comma
        return [field.strip().replace(",", ".") for field in re.split(r"[;\t]", text)]
    if "," in text:
        return [field.strip() for field in text.split(",")]
    return re.sub(r":\s+", ":", text).split()


def parse_fields(fields: list[str]) -> list[float] | None:
    """Takes `12.5` and, as the Arduino plotter does, `C3:12.5`."""
    try:
        return [float(field.rpartition(":")[2]) for field in fields] or None
    except ValueError:
        return None


class SerialDriver:
    def __init__(self, port: str, baud: int) -> None:
        self._port = Port(port, baud)
        self._names: list[str] = []
        self._rest = b""  # of a line that has not ended yet
        self._first: Chunk | None = None
        self._warned = False

    def open(self) -> DeviceInfo:
        self._port.open()
        self._rest = b""
        try:
            rows, names = self._listen()
        except Lost as reason:
            self.close()
            raise Unavailable(f"Lost {self._port.name}: {reason}.") from None
        except UserError:
            self.close()
            raise
        width = len(rows[0])
        if len(self._names) != width or names:  # a device that was not reset does not repeat its header
            self._names = names or [f"Ch{i + 1}" for i in range(width)]
        self._first = Chunk(np.array(rows), np.full(len(rows), local_clock()))
        name = re.split(r"[/\\]", self._port.name)[-1] or "serial"
        channels = tuple(Channel(name) for name in self._names)
        return DeviceInfo(name, f"serial:{self._port.name}", 0.0, channels, stamp_kind="arrival")

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        if self._first:
            first, self._first = self._first, None
            return first
        lines = self._lines(timeout)
        if not lines and silent > GIVE_UP_S:
            raise Lost("it is silent")
        now = local_clock()
        rows, garbled = self._rows(lines, len(self._names))
        events = []
        if garbled and not self._warned:
            self._warned = True
            text = f"Garbled lines, such as {garbled[:60]!r}, are flagged as faulty samples."
            events.append(Event("warning", text))
        return Chunk(np.array(rows), np.full(len(rows), now), events=events) if rows else None

    def close(self) -> None:
        self._port.close()

    def _lines(self, timeout: float) -> list[bytes]:
        *lines, self._rest = re.split(rb"[\r\n]+", self._rest + self._port.read(timeout))
        if len(self._rest) > MAX_LINE_LENGTH:
            raise Lost(f"it sent a line of over {MAX_LINE_LENGTH} characters")
        return [line for line in lines if line.strip()]

    def _rows(self, lines: list[bytes], width: int) -> tuple[list[list[float]], bytes]:
        """The samples among `lines`, and one line that was garbled, if any."""
        rows, garbled = [], b""
        for line in lines:
            fields = split_line(line)
            values = parse_fields(fields)
            if values and len(values) == width:
                rows.append(values)
            elif fields and parse_fields(fields[:1]) and (":" not in fields[0] or fields[1:]):
                # It was meant as a sample, so it keeps its place in time. Other lines are messages.
                rows.append([math.nan] * width)
                garbled = line
        return rows, garbled

    def _listen(self) -> tuple[list[list[float]], list[str]]:
        """The first samples, and the columns' names if the device gives any."""
        deadline = local_clock() + LISTEN_S
        lines = self._lines(0.05)
        cut = bool(lines or self._rest)  # it was talking already, so the first line may lack its start
        header: list[str] = []
        run: list[list[float]] = []
        last = b""
        while local_clock() < deadline:
            for i, last in enumerate(lines):
                fields = split_line(last)
                values = parse_fields(fields)
                if not values:
                    header, run = fields, []
                elif not cut:
                    run = [*run, values] if run and len(run[0]) == len(values) else [values]
                cut = False
                if len(run) == AGREEING:
                    if all(":" in field for field in fields):
                        header = [field.rpartition(":")[0].strip() for field in fields]
                    named = len(header) == len(fields) and all(len(name.split()) <= 3 for name in header)
                    return run + self._rows(lines[i + 1 :], len(fields))[0], header if named else []
            lines = self._lines(0.05)
        heard = (last or self._rest)[:60]
        said = f"sends no lines of numbers, but {heard!r}. Is --baud right?" if heard else "is silent."
        raise Unavailable(f"The serial port {self._port.name!r} {said}")
