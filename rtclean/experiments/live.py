"""The session's decoder. It reads the cleaned stream over LSL and publishes, as `rtclean decode` does."""

import threading
from collections.abc import Callable

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.live import DecisionOutlets, make_reader, run_decoder
from rtclean.decoding.settings import THRESHOLD, SsvepSettings
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream

WAIT_S = 30.0


def threshold_of(kind: str | None) -> float:
    return 0.0 if kind == "p300" else THRESHOLD  # a speller must write something


class LiveDecoder:
    """Decodes on a thread of its own.

    Attributes:
        decisions: Those with scores, oldest first. Any thread may read them.
        failure: The exception that ended the thread.
    """

    def __init__(
        self, uid: str, kind: str, fitted: Calibration | SsvepSettings, warn: Callable[[str], object]
    ) -> None:
        self.decisions: list[Decision] = []
        self.failure: Exception | None = None
        self._warn = warn
        self._stopping = threading.Event()
        self._stream = InputStream(f"lsl:{uid}", SourceSettings(wait=WAIT_S))
        self._info = info = self._stream.open(lambda _: None)
        threshold = threshold_of(kind)
        try:
            self._reader = make_reader(info, fitted, threshold)
            self._outlets = DecisionOutlets(f"{info.name}-{kind}", info.source_id, self._reader, threshold)
        except BaseException:
            self._stream.close()
            raise
        threading.Thread(target=self._run, name="decoder", daemon=True).start()

    def close(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        try:
            stop = self._stopping.is_set
            run_decoder(
                self._stream, self._info, self._reader, publish=self._publish, say=self._say, should_stop=stop
            )
        except Exception as error:
            self.failure = error
        finally:
            self._stream.close()

    def _publish(self, decision: Decision) -> None:
        self._outlets.publish(decision)
        if decision.scores is not None:
            self.decisions.append(decision)

    def _say(self, line: str) -> None:
        # The service reports the source's events, and a session may go a long time before its next flash.
        if line.startswith("Warning: ") and "No flash" not in line:
            self._warn(f"The decoder: {line.removeprefix('Warning: ')}")
