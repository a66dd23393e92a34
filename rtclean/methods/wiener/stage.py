"""Runs wiener-net hop by hop: analyse, ask the network, subtract."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pydantic import Field

from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.dsp.jit import bound
from rtclean.methods.framed import check_rate
from rtclean.methods.model_file import open_model
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import analyse, new_analysis
from rtclean.methods.wiener.bands import FilterBank, design_bank
from rtclean.methods.wiener.baseline import BLOCK, WARM_UP, new_baseline
from rtclean.methods.wiener.brain_waves import fit_domes, new_domes
from rtclean.methods.wiener.eye_filter import EyeFilter
from rtclean.methods.wiener.eyes import new_eye_source
from rtclean.methods.wiener.lasting import Review
from rtclean.methods.wiener.level import new_level
from rtclean.methods.wiener.removal import new_removal, renew_filter, subtract_artifact
from rtclean.methods.wiener.subspace import new_subspace, track_subspace
from rtclean.methods.wiener.tail import HIGHEST_EDGE_HZ, TailRemover

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

GROUP, LARGEST_GROUP = 64, 80  # EEG channels; cost is square in them, and so is the rest needed to learn from
MISFIT_RATE = 1 / 96  # for each calm hop
MISFIT = (
    "The network takes this resting signal for an artifact, so only loud moments are cleaned. "
    "It may be unlike the EEG that the model was trained on."
)


class Pace(NamedTuple):
    """Hops between the network's looks (6). In between, the last filter serves."""

    idle: int  # at a calm signal
    faint: int  # while something is removed, but no band is loud
    steady: int  # at a loud one,
    rise: float  # unless it has risen by this factor since the last look


# By the most channels. With more, a look costs more, and a filter is more spatial and so lasts longer.
PACES = {10: Pace(8, 3, 1, 1.6), 24: Pace(12, 4, 3, 1.7), math.inf: Pace(16, 8, 6, 2.5)}


class WienerNetSettings(StageSettings):
    delay: float = Field(0.032, ge=0, le=0.25, description="How long each sample is held, s")
    strength: float = Field(1.0, ge=0, le=10, description="How hard to clean: 0 is off, 2 is eager")
    model: Path = Field(Path("wiener-net"), description="An ONNX file from `rtclean train`")


class Group:
    """The filter for some EEG channels and all references."""

    def __init__(
        self, session: InferenceSession, bank: FilterBank, info: SignalInfo, strength: float
    ) -> None:
        n_eeg, width, places = info.n_eeg, info.width, positions(info.eeg)
        self._session, self._bank, self._places = session, bank, places
        state, level = new_analysis(bank, width, n_eeg), new_level(width)
        self._base = base = new_baseline(width, bank.widths)
        eyes = new_eye_source(n_eeg, sideways=False), new_eye_source(n_eeg, sideways=True)
        self._eye_filters = [EyeFilter(source, places, base, level) for source in eyes]
        self._domes = new_domes(n_eeg)
        self._fit_to_head()
        self._pace = next(PACES[most] for most in PACES if width <= most)
        self.space = space = new_subspace(bank, width, n_eeg)
        # A model takes the features that there were when it was trained, which are the first ones.
        self._features = space.features[..., : session.get_inputs()[0].shape[2]]
        self._input = self._features.copy()
        self.removal = removal = new_removal(bank, space, strength)
        self.review = Review(base, state, space, level, bank.widths)
        self._buffer = like = np.empty((0, width))  # from the start of the present window on
        self._room, self._filled = like, 0  # the buffer is a view of this, up to that row
        self._analyse = bound(analyse, (state, base, level, *eyes), like)
        self._track = bound(track_subspace, (space, state, base))
        self._renew = bound(renew_filter, (removal, space, state, self._domes))
        self._subtract = bound(
            subtract_artifact, (removal, *eyes, level.dc, base.dead, state.excess), like, 0, True, like
        )
        self._tail = TailRemover(info.sfreq, n_eeg, info.low) if 0 < info.low < HIGHEST_EDGE_HZ else None
        self._bind()
        session.run_with_iobinding(self._bindings[0])  # the first run is slow; the next overwrites it
        # On a wide cap all of the signal looks new at first, so the first verdicts are not acted on.
        self._first = WARM_UP + width // 4
        self._age = self._looked = 0  # hops so far, and at the last look
        self._done = 0  # samples of the present hop that have gone out
        self.ready = self._busy = self._heavy = self._fading = self._removing = False
        self._misfit, self.doubt = 0.0, ""  # share of the calm hops that the network would clean heavily

    def _bind(self) -> None:
        """Let the network read and write our arrays in place; its two sets of state swap each look."""
        from onnxruntime import OrtValue

        wrap, inputs = OrtValue.ortvalue_from_numpy, self._session.get_inputs()[1:]
        self._states = [{i.name: np.zeros(i.shape, np.float32) for i in inputs} for _ in range(2)]
        self._bindings = []
        for old, new in (self._states, self._states[::-1]):
            binding = self._session.io_binding()
            binding.bind_ortvalue_input("features", wrap(self._input))
            binding.bind_ortvalue_output("verdict", wrap(self.removal.verdict))
            for name in old:
                binding.bind_ortvalue_input(name, wrap(old[name]))
                binding.bind_ortvalue_output(f"next_{name}", wrap(new[name]))
            self._bindings.append(binding)

    def _fit_to_head(self) -> None:
        for eye_filter in self._eye_filters:
            eye_filter.renew()
        if self._base.mixed[0] or not self._base.age[0]:
            fit_domes(self._domes, self._places, self._base.dead)

    def _due(self, alert: bool, rise: float) -> bool:
        """Whether the network should look at this hop."""
        if not alert and not self._busy:
            return self._age % self._pace.idle == 0
        # An alert that the network has dismissed, and that is dying away, is the end of an artifact.
        wait = self._pace.steady if alert and (self._busy or rise > 1) else self._pace.faint
        return self._age - self._looked >= wait or rise > self._pace.rise

    def _take_in(self, frame: np.ndarray) -> None:
        age, alert, rise, eyes_moving = self._analyse(frame)
        was_busy, blind, self._fading = self._busy, self._bank.blind, False
        if age == self._age:  # every channel is dead
            return
        self._age, self.ready = age, age > self._first
        if age > WARM_UP and self._due(alert, rise):
            self._looked = age
            self._track()
            self._input[:] = self._features
            self._session.run_with_iobinding(self._bindings[0])
            self._bindings.reverse()
            (self._busy, self._heavy), self._fading = self._renew(), not self._bank.limited
        if not alert:
            self._misfit += MISFIT_RATE * (self._heavy - self._misfit)
        trusted = self._misfit < 0.5
        filtering = (blind or was_busy or self._busy) and (trusted or alert)
        self._removing = self.ready and (filtering or eyes_moving)
        self.review(age)
        if age % BLOCK == 0 or self._base.mixed[0] == BLOCK:  # or a channel has just come or gone
            self._fit_to_head()
        self.doubt = self.review.doubt or ("" if trusted else MISFIT)

    def _extended(self, x: np.ndarray) -> np.ndarray:
        """The buffer with `x` after it. It has room to spare, or each chunk would copy the whole window."""
        held = self._buffer if len(self._buffer) else np.repeat(x[:1], self._bank.past, axis=0)
        if self._filled + len(x) > len(self._room):
            self._room, self._filled = np.empty((2 * len(held) + len(x), x.shape[1])), len(held)
            self._room[: len(held)] = held
        start, self._filled = self._filled - len(held), self._filled + len(x)
        self._room[self._filled - len(x) : self._filled] = x
        return self._room[start : self._filled]

    def process(self, x: np.ndarray) -> np.ndarray:
        past, hop, done = self._bank.past, self._bank.hop, self._done
        size = past + 1 + self._bank.lag
        buffer = self._extended(x)
        before = buffer[past + done : max(0, len(buffer) - self._bank.lag)]
        out, at = before.copy(), 0
        while at < len(out):
            if not done:
                self._take_in(buffer[:size])
            n = min(hop - done, len(out) - at)
            if self._removing:
                self._subtract(buffer, done, self._fading, out[at : at + n])
            at, done = at + n, (done + n) % hop
            if not done:
                buffer = buffer[hop:]
        self._buffer, self._done = buffer, done
        if self._tail:
            self._tail(before, out)
        return out

    def flush(self) -> np.ndarray:
        lag, buffer = self._bank.lag, self._buffer
        if not lag or not len(buffer):
            return buffer[:0]
        return self.process(np.pad(buffer, ((0, lag), (0, 0)), "reflect")[-lag:])  # a mirror for a future


class WienerNet(Stage):
    Settings = WienerNetSettings

    def __init__(self, info: SignalInfo, settings: WienerNetSettings) -> None:
        check_rate("wiener-net", info.sfreq)
        session = open_model(settings.model, "wiener-net", spec.CONSTANTS)
        if session.get_inputs()[0].shape[2] <= spec.LOOK_AHEAD and settings.delay < 0.032:
            raise UserError(
                f"{settings.model} was trained for a delay of 0.032 s or more. For less, use the packaged "
                "model, or train yours further with `rtclean train --start-from`."
            )
        bank = design_bank(info.sfreq, settings.delay)
        self.info, self.hold = info, bank.lag
        # A wide cap is cleaned in groups, each spread over the whole of it.
        count = -(-info.n_eeg // GROUP) if info.n_eeg > LARGEST_GROUP else 1
        refs = range(info.n_eeg, info.width)
        self._columns = [np.array([*range(i, info.n_eeg, count), *refs]) for i in range(count)]
        parts = [replace(info, eeg=info.eeg[i::count]) for i in range(count)]
        self._groups = [Group(session, bank, part, settings.strength) for part in parts]

    @property
    def ready(self) -> bool:
        return self._groups[0].ready or any(group.ready for group in self._groups)

    def process(self, x: np.ndarray) -> np.ndarray:
        if len(self._groups) == 1:
            out, self.doubt = self._groups[0].process(x), self._groups[0].doubt
            return out
        parts = [g.process(x.take(c, axis=1)) for g, c in zip(self._groups, self._columns, strict=True)]
        self.doubt = max(group.doubt for group in self._groups)
        return self._joined(parts)

    def flush(self) -> np.ndarray:
        return self._joined([group.flush() for group in self._groups])

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(parts[0]), self.info.width))
        for columns, part in zip(self._columns, parts, strict=True):
            out[:, columns] = part
        return out
