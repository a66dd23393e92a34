"""Does the slow part of starting before the source is opened, so that no samples queue meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numba.core import event

from rtclean.config import Settings
from rtclean.errors import UserError
from rtclean.stages.model_file import open_model

SFREQ, EEG, REFS = 256, ["Fz", "C3", "Cz", "C4", "Pz"], ["Jaw"]
COMPILING = "Compiling the filters for this computer. This can take half a minute, on the first start only."


class _FirstCompilation(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, _: event.Event) -> None:
        if not self._said:
            self._said = True
            self._say(COMPILING)

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(settings: Settings, say: Callable[[str], None]) -> None:
    """Import, compile and load whatever the method needs, by cleaning a little noise."""
    if settings.cleaning.model:
        open_model(settings.cleaning.model)
    noise = np.random.default_rng(0).normal(0, 10, (3 * SFREQ, len(EEG) + len(REFS)))
    # Settings that do not suit these made-up channels are judged against the real ones later.
    with event.install_listener("numba:compile", _FirstCompilation(say)), suppress(UserError):
        settings.cleaner(SFREQ, EEG + REFS, REFS).process(noise)
