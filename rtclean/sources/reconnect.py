"""Picks the source that a user names, waits for it, and brings it back when it is lost."""

import threading
from collections.abc import Callable

from rtclean.chunk import Event
from rtclean.errors import UserError, unknown
from rtclean.provenance import mismatch
from rtclean.sources.drivers.base import DeviceInfo, Driver, Pending, Unavailable
from rtclean.sources.lsl import local_clock
from rtclean.sources.settings import SourceSettings

FORMS = ("lsl:NAME", "brainflow:BOARD", "serial:PORT", "cortex:", "file:PATH", "sim")
RETRY_S = 0.4  # the least from one attempt to the next
SAY_AFTER_S = 1.1
CORTEX_WAIT_S = 60.0  # a scan for the headset, or an approval, outlasts the usual wait


def make_driver(text: str, settings: SourceSettings) -> Driver:
    kind, _, rest = text.partition(":")
    kind = kind.strip().lower()
    if kind == "lsl":
        from rtclean.sources.drivers.lsl import LslDriver

        return LslDriver(rest)
    if kind == "sim" or (kind == "file" and rest):
        from rtclean.sources.drivers.replay import FileDriver, SimDriver

        if kind == "sim":
            return SimDriver(rest, settings.sfreq, settings.chunk)
        return FileDriver(rest, settings, settings.sfreq, settings.chunk, settings.loop)
    if kind == "brainflow":
        from rtclean.sources.drivers.brainflow import BrainFlowDriver

        return BrainFlowDriver(rest, settings.board, bool(settings.labels))
    if kind == "cortex":
        from rtclean.sources.drivers.cortex.driver import CortexDriver

        return CortexDriver(rest, settings.cortex_port, settings.cortex_ca)
    if kind == "serial" and rest:
        from rtclean.sources.drivers.serial import SerialDriver

        if not settings.sfreq:
            raise UserError("A serial source does not state its sampling rate. Give it with --sfreq.")
        return SerialDriver(rest, settings.baud)
    raise unknown("source", text, FORMS)


def wait_for(
    driver: Driver,
    title: str,
    settings: SourceSettings,
    say: Callable[[str], object],
    cancel: threading.Event,
) -> DeviceInfo:
    """Open `driver`, trying for as long as the settings say if it is not there yet."""
    kind = title.partition(":")[0].strip().lower()
    wait = CORTEX_WAIT_S if kind == "cortex" and "wait" not in settings.model_fields_set else settings.wait
    if kind in ("sim", "file"):  # these can be slow, but never late
        return driver.open()
    deadline = local_clock() + wait
    limit = f"up to {wait:g} s (--wait)" if wait < float("inf") else "until it appears"
    # A timer, because one attempt at a serial or Bluetooth device can take many seconds.
    notice = threading.Timer(SAY_AFTER_S, say, [f"Waiting for {title}, {limit}."])
    notice.start()
    said = set()
    try:
        while True:
            began = local_clock()
            try:
                return driver.open()
            except Unavailable as error:
                if local_clock() >= deadline or cancel.wait(max(0.0, began + RETRY_S - local_clock())):
                    raise
                if isinstance(error, Pending) and str(error) not in said:
                    said.add(str(error))
                    say(str(error))
    finally:
        notice.cancel()


class Reconnection:
    """Opens a lost source again on a thread of its own, since an attempt can take seconds."""

    def __init__(self, driver: Driver, expected: DeviceInfo, report: Callable[[Event], None]) -> None:
        self._driver, self._expected, self._report = driver, expected, report
        self._stop = threading.Event()
        self.done = threading.Event()  # the source is open, and as it was
        self._thread = threading.Thread(target=self._run, name="reconnect", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Give up, and close the source."""
        self._stop.set()
        self._thread.join(3.0)
        if not self._thread.is_alive():
            self._driver.close()

    def _run(self) -> None:
        said, awaited = "", set()
        self._driver.close()
        while not self._stop.is_set():
            began = local_clock()
            try:
                problem = self._expected.difference(new := self._driver.open())
                if not problem and not self._stop.is_set():
                    if change := mismatch(
                        new.name, new.provenance, "its first signal", self._expected.provenance
                    ):
                        self._report(Event("warning", f"Warning: {change}"))
                    self.done.set()
                    return
            except Unavailable as error:
                problem = ""
                if isinstance(error, Pending) and str(error) not in awaited:
                    awaited.add(str(error))
                    self._report(Event("warning", str(error)))
            except Exception as error:  # whatever goes wrong, the experiment is better off if we try on
                problem = str(error)
            self._driver.close()
            if problem and problem != said:
                said = problem
                self._report(Event("mismatch", problem))
            self._stop.wait(max(0.0, began + RETRY_S - local_clock()))
