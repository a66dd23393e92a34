"""Makes the driver for a source, waits for the source, and opens it again when it is lost."""

import math
import threading
from collections.abc import Callable

from rtclean.chunk import Event
from rtclean.provenance import mismatch
from rtclean.sources.drivers.base import DeviceInfo, Driver, Pending, Unavailable
from rtclean.sources.drivers.lsl import LslDriver
from rtclean.sources.drivers.replay import FileDriver, SimDriver
from rtclean.sources.drivers.serial import SerialDriver
from rtclean.sources.lsl import local_clock
from rtclean.sources.settings import REPLAYED, Source, SourceSettings

FORMS = ("lsl:NAME", "brainflow:BOARD", "serial:PORT", "cortex:", "file:PATH", "sim")
RETRY_S = 0.4  # the shortest interval between two attempts
SAY_AFTER_S = 1.1
CORTEX_WAIT_S = 60.0  # a scan for the headset, or an approval, outlasts the usual wait


def make_driver(source: Source, settings: SourceSettings) -> Driver | None:
    """None if `source` has none of the FORMS. The drivers with slow imports are loaded on demand."""
    if source.kind == "lsl":
        return LslDriver(source.name)
    if source.kind == "sim":
        return SimDriver(source.name, settings.sfreq, settings.chunk)
    if source.kind == "file" and source.name:
        return FileDriver(source.name, settings)
    if source.kind == "serial" and source.name:
        return SerialDriver(source.name, settings)
    if source.kind == "brainflow":
        from rtclean.sources.drivers.brainflow import BrainFlowDriver

        return BrainFlowDriver(source.name, settings)
    if source.kind == "cortex":
        from rtclean.sources.drivers.cortex.driver import CortexDriver

        return CortexDriver(source.name, settings)
    return None


def wait_for(
    driver: Driver,
    source: Source,
    settings: SourceSettings,
    say: Callable[[str], object],
    cancel: threading.Event,
) -> DeviceInfo:
    """Open `driver`, trying for as long as the settings say if its source is not there yet."""
    if source.kind in REPLAYED:  # these can be slow, but never late
        return driver.open()
    wait = settings.wait
    if source.kind == "cortex" and "wait" not in settings.model_fields_set:
        wait = CORTEX_WAIT_S
    deadline = local_clock() + wait
    limit = f"up to {wait:g} s (--wait)" if wait < math.inf else "until it appears"
    # A timer, because one attempt at a serial or Bluetooth device can take many seconds.
    notice = threading.Timer(SAY_AFTER_S, say, [f"Waiting for {source}, {limit}."])
    notice.start()
    reported = set()
    try:
        while True:
            retry_at = local_clock() + RETRY_S
            try:
                return driver.open()
            except Unavailable as error:
                if local_clock() >= deadline or cancel.wait(max(0.0, retry_at - local_clock())):
                    raise
                if isinstance(error, Pending) and str(error) not in reported:
                    reported.add(str(error))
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
        last_problem = ""
        reported = set()
        self._driver.close()
        while not self._stop.is_set():
            retry_at = local_clock() + RETRY_S
            problem = ""
            try:
                device = self._driver.open()
                problem = self._expected.difference(device)
                if not problem and not self._stop.is_set():
                    before = self._expected.provenance
                    if change := mismatch(device.name, device.provenance, "its first signal", before):
                        self._report(Event("warning", f"Warning: {change}"))
                    self.done.set()
                    return
            except Unavailable as error:
                if isinstance(error, Pending) and str(error) not in reported:
                    reported.add(str(error))
                    self._report(Event("warning", str(error)))
            except Exception as error:  # whatever goes wrong, the experiment is better off if we keep trying
                problem = str(error)
            self._driver.close()
            if problem and problem != last_problem:
                last_problem = problem
                self._report(Event("mismatch", problem))
            self._stop.wait(max(0.0, retry_at - local_clock()))
