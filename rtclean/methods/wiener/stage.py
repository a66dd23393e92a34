"""Runs wiener-net hop by hop: analyse, ask the network, subtract."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pydantic import Field

from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings, check_network_rate
from rtclean.methods.dsp.jit import bound
from rtclean.methods.model_file import open_model
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import analyse, new_analysis
from rtclean.methods.wiener.bands import FilterBank, design_bank
from rtclean.methods.wiener.baseline import BLOCK, WARM_UP, new_baseline
from rtclean.methods.wiener.brain_waves import fit_domes, new_domes
from rtclean.methods.wiener.eyes import EyeFilter, new_eye_source
from rtclean.methods.wiener.lasting import Review
from rtclean.methods.wiener.level import new_level
from rtclean.methods.wiener.removal import new_removal, renew_filter, subtract_artifact
from rtclean.methods.wiener.subspace import new_subspace, track_subspace
from rtclean.methods.wiener.tail import MAX_EDGE_HZ, TailRemover

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

# More than MAX_GROUP EEG channels are split into groups of up to GROUP. The cost is square in a group's
# channels, and so is the time needed to learn their baseline.
GROUP, MAX_GROUP = 64, 80
MISFIT_RATE = 1 / 96  # for each calm hop
MISFIT = (
    "The network takes this resting signal for an artifact, so only loud moments are cleaned. "
    "It may be unlike the EEG that the model was trained on."
)


class Pace(NamedTuple):
    """Hops between the network's looks (6). In between, the last filter serves."""

    idle: int  # at a calm signal
    faint: int  # while something is removed, but no band is loud
    steady: int  # at a loud signal
    rise: float  # a loud signal that has risen by this factor since the last look gets one at once


# For up to so many channels. With more, a look costs more, and a filter is more spatial and so lasts longer.
PACES = {10: Pace(8, 3, 1, 1.6), 24: Pace(12, 4, 3, 1.7), math.inf: Pace(16, 8, 6, 2.5)}


class WienerNetSettings(StageSettings):
    delay: float = Field(0.032, ge=0, le=0.25, description="How long each sample is held, s")
    strength: float = Field(1.0, ge=0, le=10, description="How hard to clean: 0 is off, 2 is eager")
    model: Path = Field(Path("wiener-net"), description="An ONNX file from `rtclean train`")


class BoundNetwork:
    """Runs the network from `features` to `verdict` in place, which saves onnxruntime from allocating."""

    def __init__(self, session: "InferenceSession", features: np.ndarray, verdict: np.ndarray) -> None:
        from onnxruntime import OrtValue

        wrap = OrtValue.ortvalue_from_numpy
        first_input, *state_inputs = session.get_inputs()
        self._session = session
        self._features = features[..., : first_input.shape[2]]  # a model may take only the first ones
        self._input = self._features.copy()
        # Two sets of the LSTM's state take turns as input and output, each turn with its own binding.
        self._states = [{i.name: np.zeros(i.shape, np.float32) for i in state_inputs} for _ in range(2)]
        self._bindings = []
        for old, new in (self._states, self._states[::-1]):
            binding = session.io_binding()
            binding.bind_ortvalue_input("features", wrap(self._input))
            binding.bind_ortvalue_output("verdict", wrap(verdict))
            for name in old:
                binding.bind_ortvalue_input(name, wrap(old[name]))
                binding.bind_ortvalue_output(f"next_{name}", wrap(new[name]))
            self._bindings.append(binding)
        session.run_with_iobinding(self._bindings[0])  # the first run is slow; the next overwrites its result

    def run(self) -> None:
        self._input[:] = self._features
        self._session.run_with_iobinding(self._bindings[0])
        self._bindings.reverse()


class Group:
    """The filter for some EEG channels and all references."""

    def __init__(
        self, session: "InferenceSession", bank: FilterBank, info: SignalInfo, strength: float
    ) -> None:
        n_eeg, width = info.n_eeg, info.width
        self._bank = bank
        self._places = positions(info.eeg)
        self._pace = next(pace for max_width, pace in PACES.items() if width <= max_width)
        self._base = base = new_baseline(width, bank.widths)
        self._domes = new_domes(n_eeg)
        state = new_analysis(bank, width, n_eeg)
        level = new_level(width)
        space = new_subspace(bank, width, n_eeg)
        removal = new_removal(bank, space, strength)
        eyes = new_eye_source(n_eeg, sideways=False), new_eye_source(n_eeg, sideways=True)
        self._eye_filters = [EyeFilter(source, self._places, base, level) for source in eyes]
        self._fit_to_head()
        self._review = Review(base, state, space, level, bank.widths)
        self._network = BoundNetwork(session, space.features, removal.verdict)
        self._tail = TailRemover(info.sfreq, n_eeg, info.low) if 0 < info.low < MAX_EDGE_HZ else None

        chunk = np.empty((0, width))
        self._analyse = bound(analyse, (state, base, level, *eyes), chunk)
        self._track = bound(track_subspace, (space, state, base))
        self._renew = bound(renew_filter, (removal, space, state, self._domes))
        fixed = removal, *eyes, level.dc, base.dead, state.excess
        self._subtract = bound(subtract_artifact, fixed, chunk, 0, True, chunk)

        # The signal from the present window on, and what it is a view of.
        self._buffer = self._storage = chunk
        self._filled = 0  # rows of the storage
        self._n_sent = 0  # samples of the present hop that have gone out
        self._age = self._last_look = 0  # hops so far, and when the network last looked
        # On a wide cap all of the signal looks new at first, so the first verdicts are not acted on.
        self._ready_after = WARM_UP + width // 4
        self._busy = self._heavy = False  # whether the newest filter removes anything, and whether much
        self._removing = self._fading = False  # in the present hop
        self._misfit = 0.0  # the share of the calm hops that the network would clean heavily
        self.ready = False
        self.doubt = ""

    def _fit_to_head(self) -> None:
        for eye_filter in self._eye_filters:
            eye_filter.renew()
        if self._base.mixed[0] or not self._base.age[0]:
            fit_domes(self._domes, self._places, self._base.dead)

    def _look_is_due(self, alert: bool, rise: float) -> bool:
        if not alert and not self._busy:
            return self._age % self._pace.idle == 0
        # An alert that the network has dismissed, and that is dying away, is the end of an artifact.
        wait = self._pace.steady if alert and (self._busy or rise > 1) else self._pace.faint
        return self._age - self._last_look >= wait or rise > self._pace.rise

    def _start_hop(self, frame: np.ndarray) -> None:
        age, alert, rise, eyes_moving = self._analyse(frame)
        self._fading = False
        if age == self._age:  # every channel is dead
            return
        self._age = age
        self.ready = age > self._ready_after
        was_busy = self._busy
        if age > WARM_UP and self._look_is_due(alert, rise):
            self._last_look = age
            self._track()
            self._network.run()
            self._busy, self._heavy = self._renew()
            self._fading = not self._bank.limited
        if not alert:
            self._misfit += MISFIT_RATE * (self._heavy - self._misfit)
        trusted = self._misfit < 0.5
        filtering = (self._bank.blind or was_busy or self._busy) and (trusted or alert)
        self._removing = self.ready and (filtering or eyes_moving)
        self._review(age)
        channels_changed = self._base.mixed[0] == BLOCK
        if age % BLOCK == 0 or channels_changed:
            self._fit_to_head()
        self.doubt = self._review.doubt
        if not self.doubt and not trusted:
            self.doubt = MISFIT

    def _extended(self, x: np.ndarray) -> np.ndarray:
        """The buffer with `x` after it. The storage has room to spare, or each chunk would copy a window."""
        held = self._buffer if len(self._buffer) else np.repeat(x[:1], self._bank.past, axis=0)
        if self._filled + len(x) > len(self._storage):
            self._storage = np.empty((2 * len(held) + len(x), x.shape[1]))
            self._storage[: len(held)] = held
            self._filled = len(held)
        start = self._filled - len(held)
        self._storage[self._filled : self._filled + len(x)] = x
        self._filled += len(x)
        return self._storage[start : self._filled]

    def process(self, x: np.ndarray) -> np.ndarray:
        past, hop, lag = self._bank.past, self._bank.hop, self._bank.lag
        buffer = self._extended(x)
        uncleaned = buffer[past + self._n_sent : max(0, len(buffer) - lag)]
        out = uncleaned.copy()
        at = 0
        while at < len(out):
            if self._n_sent == 0:
                self._start_hop(buffer[: past + 1 + lag])
            n = min(hop - self._n_sent, len(out) - at)
            if self._removing:
                self._subtract(buffer, self._n_sent, self._fading, out[at : at + n])
            at += n
            self._n_sent = (self._n_sent + n) % hop
            if self._n_sent == 0:
                buffer = buffer[hop:]
        self._buffer = buffer
        if self._tail:
            self._tail(uncleaned, out)
        return out

    def flush(self) -> np.ndarray:
        lag = self._bank.lag
        if lag == 0 or not len(self._buffer):
            return self._buffer[:0]
        # A mirror image stands in for the future.
        return self.process(np.pad(self._buffer, ((0, lag), (0, 0)), "reflect")[-lag:])


class WienerNet(Stage):
    Settings = WienerNetSettings

    def __init__(self, info: SignalInfo, settings: WienerNetSettings) -> None:
        check_network_rate("wiener-net", info.sfreq)
        session = open_model(settings.model, "wiener-net", spec.CONSTANTS)
        knows_look_ahead = session.get_inputs()[0].shape[2] > spec.LOOK_AHEAD
        if not knows_look_ahead and settings.delay < 0.032:
            raise UserError(
                f"{settings.model} was trained for a delay of 0.032 s or more. For less, use the packaged "
                "model, or train yours further with `rtclean train --start-from`."
            )
        bank = design_bank(info.sfreq, settings.delay)
        super().__init__(info, settings)
        self.hold = bank.lag
        # Each group takes every nth channel, so that it is spread over the whole cap.
        n = math.ceil(info.n_eeg / GROUP) if info.n_eeg > MAX_GROUP else 1
        refs = range(info.n_eeg, info.width)
        self._columns = [np.array([*range(i, info.n_eeg, n), *refs]) for i in range(n)]
        parts = [replace(info, eeg=info.eeg[i::n]) for i in range(n)]
        self._groups = [Group(session, bank, part, settings.strength) for part in parts]

    @property
    def ready(self) -> bool:
        # The first test is a short cut: this is asked for every chunk.
        return self._groups[0].ready or any(group.ready for group in self._groups)

    def process(self, x: np.ndarray) -> np.ndarray:
        if len(self._groups) == 1:
            out = self._groups[0].process(x)
            self.doubt = self._groups[0].doubt
            return out
        pairs = zip(self._groups, self._columns, strict=True)
        parts = [group.process(x.take(columns, axis=1)) for group, columns in pairs]
        self.doubt = max(group.doubt for group in self._groups)  # any one that is not empty
        return self._joined(parts)

    def flush(self) -> np.ndarray:
        return self._joined([group.flush() for group in self._groups])

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(parts[0]), self.info.width))
        for columns, part in zip(self._columns, parts, strict=True):
            out[:, columns] = part
        return out
