"""The session's decoder. It reads the cleaned stream over LSL and publishes, as `rtclean decode` does."""

import threading
from collections.abc import Callable

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.live import DecisionOutlets, decisions, reader_for, with_warnings
from rtclean.decoding.readers import Reader
from rtclean.decoding.settings import CommandSettings, SsvepSettings
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream

WAIT_S = 30.0
CLOSE_S = 1.0


def rule_for(kind: str | None) -> CommandSettings:
    if kind == "p300":
        return CommandSettings(threshold=0, max_artifact=1)  # a speller must write something
    if kind == "imagery":
        return CommandSettings(dwell=0, max_artifact=1)  # the cursor is steered by every window
    return CommandSettings()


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
        try:
            reader = reader_for(info, fitted, rule_for(kind), self._say)
            self._outlets = DecisionOutlets(f"{info.name}-{kind}", info.source_id, reader)
        except BaseException:
            self._stream.close()
            raise
        # Only the thread has the reader, so that its inlet of the quality stream closes with the thread.
        self._thread = threading.Thread(target=self._run, args=(reader,), name="decoder", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()

    def wait_until_closed(self) -> None:
        """liblsl prints an error, and tries to reconnect, if a stream ends while it is still being read."""
        self._thread.join(CLOSE_S)

    def _run(self, reader: Reader) -> None:
        try:
            found = decisions(self._stream, self._info, reader, self._say, self._stopping.is_set)
            for decision in with_warnings(found, self._say):
                self._outlets.publish(decision)
                if decision.scores is not None:
                    self.decisions.append(decision)
        except Exception as error:
            self.failure = error
        finally:
            self._stream.close()

    def _say(self, line: str) -> None:
        # The service reports the source's events, and a session may go a long time before its next flash.
        if line.startswith("Warning: ") and "No flash" not in line:
            self._warn(f"The decoder: {line.removeprefix('Warning: ')}")
