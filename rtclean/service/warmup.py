"""Does the slow part of starting before the source is opened, so that no samples queue meanwhile."""

import threading
from collections.abc import Callable

import numpy as np
from numba.core import event

from rtclean.errors import UserError
from rtclean.methods.model_file import method_of
from rtclean.settings import Settings

Log = Callable[[str, str], None]  # an event's kind and its message

LATE_S = 10.0
SFREQ = 256
EEG, REFS = ["Fz", "C3", "Cz", "C4", "Pz"], ["Jaw"]
COMPILING = "Compiling the filters for this computer. This can take half a minute, on the first start only."


class _FirstCompilation(event.Listener):
    """Explains the wait when numba starts compiling, in place of the warning that `late` would give."""

    def __init__(self, log: Log, late: threading.Timer) -> None:
        self._log, self._late = log, late

    def on_start(self, _: event.Event) -> None:
        if not self._late.finished.is_set():  # nothing has been said about the wait yet
            self._late.cancel()
            self._log("note", COMPILING)

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(settings: Settings, log: Log) -> None:
    """Import, compile and load whatever the method needs, by cleaning a little noise."""
    if settings.cleaning.model:
        method_of(settings.cleaning.model)  # a bad file is refused now, not after a wait for the source
    noise = np.random.default_rng(0).normal(0, 10, (4 * SFREQ, len(EEG) + len(REFS)))
    noise[-SFREQ // 2 :] += 20 * noise[-SFREQ // 2 :, -1:]  # some methods do nothing until an artifact comes
    late = threading.Timer(LATE_S, log, ["warning", "The method has still not started. Ctrl-C stops."])
    late.start()
    try:
        with event.install_listener("numba:compile", _FirstCompilation(log, late)):
            settings.cleaner(SFREQ, EEG + REFS, REFS).process(noise)
    except UserError:
        pass  # settings that do not suit these made-up channels are judged against the real ones later
    except Exception as error:
        log("warning", f"The method failed on a test signal ({type(error).__name__}: {error}).")
    finally:
        late.cancel()
