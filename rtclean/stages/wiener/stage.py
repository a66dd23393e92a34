"""Runs wiener-net hop by hop: analyse, ask the network, subtract."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from pydantic import Field

from rtclean.stages.base import Montage, StageSettings
from rtclean.stages.framed import FramedStage, check_rate
from rtclean.stages.model_file import open_model
from rtclean.stages.wiener.analysis import N_GUESSES, analyse, new_analysis
from rtclean.stages.wiener.bands import N_BANDS, design_bank
from rtclean.stages.wiener.removal import fade_in, subtract_artifact
from rtclean.stages.wiener.rest import new_rest


class WienerNetSettings(StageSettings):
    delay: float = Field(
        0.063, ge=0.032, le=0.25, description="The longest a sample is held, s; more separates bands better"
    )
    strength: float = Field(1.0, ge=0, le=10, description="How hard to clean: 0 is off, 2 is eager")
    model: Path = Field(Path("wiener-net"), description="An ONNX file from `rtclean train`")


class WienerNet(FramedStage):
    Settings = WienerNetSettings

    def __init__(self, montage: Montage, settings: WienerNetSettings) -> None:
        check_rate("wiener-net", montage.sfreq)
        width, bank = montage.width, design_bank(montage.sfreq, settings.delay)
        super().__init__(montage, bank.past, bank.hop, bank.ahead)
        self._analysis = new_analysis(bank, width, montage.n_eeg)
        self._rest = new_rest(width, bank.widths)

        entries = self._analysis.features.shape[1]
        self._verdict = np.zeros((N_BANDS, entries + 1, N_GUESSES), np.float32)
        self._removal = (
            self._verdict,
            settings.strength,
            np.zeros((N_BANDS, width, width)),
            np.zeros(N_BANDS, bool),
            fade_in(bank.hop),
        )
        self._session = open_model(settings.model, "wiener-net")
        self._bind(entries)

        # Compile on a throw-away state.
        spare = new_analysis(bank, width, montage.n_eeg)
        analyse(spare, new_rest(width, bank.widths), np.zeros((self.size, width)))
        subtract_artifact(spare, *self._removal, np.zeros((bank.hop, width)))

    def _bind(self, entries: int) -> None:
        """Let the network read and write our arrays in place; its two sets of state swap each hop."""
        from onnxruntime import OrtValue

        inputs = self._session.get_inputs()[1:]
        shapes = {i.name: [n if isinstance(n, int) else N_BANDS * entries for n in i.shape] for i in inputs}
        self._states = [{name: np.zeros(shape, np.float32) for name, shape in shapes.items()} for _ in "ab"]
        self._bindings = []
        for old, new in (self._states, self._states[::-1]):
            binding = self._session.io_binding()
            binding.bind_ortvalue_input("features", OrtValue.ortvalue_from_numpy(self._analysis.features))
            binding.bind_ortvalue_output("verdict", OrtValue.ortvalue_from_numpy(self._verdict))
            for name in shapes:
                binding.bind_ortvalue_input(name, OrtValue.ortvalue_from_numpy(old[name]))
                binding.bind_ortvalue_output(f"next_{name}", OrtValue.ortvalue_from_numpy(new[name]))
            self._bindings.append(binding)

    def clean_hop(self, frame: np.ndarray, out: np.ndarray) -> None:
        if analyse(self._analysis, self._rest, frame):
            self._session.run_with_iobinding(self._bindings[0])
            self._bindings.reverse()
            subtract_artifact(self._analysis, *self._removal, out)
