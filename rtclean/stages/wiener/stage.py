"""Runs wiener-net hop by hop: analyse, ask the network, subtract."""

from pathlib import Path

import numpy as np
from pydantic import Field

from rtclean.stages.base import SignalInfo, StageSettings
from rtclean.stages.framed import FramedStage, check_rate
from rtclean.stages.model_file import open_model
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.analysis import analyse, new_analysis
from rtclean.stages.wiener.bands import design_bank
from rtclean.stages.wiener.baseline import WARM_UP, new_baseline
from rtclean.stages.wiener.removal import new_removal, subtract_artifact
from rtclean.stages.wiener.subspace import new_subspace, track_subspace


class WienerNetSettings(StageSettings):
    delay: float = Field(
        0.063, ge=0.032, le=0.25, description="The longest a sample is held, s; more separates bands better"
    )
    strength: float = Field(1.0, ge=0, le=10, description="How hard to clean: 0 is off, 2 is eager")
    model: Path = Field(Path("wiener-net"), description="An ONNX file from `rtclean train`")


class WienerNet(FramedStage):
    Settings = WienerNetSettings

    def __init__(self, info: SignalInfo, settings: WienerNetSettings) -> None:
        check_rate("wiener-net", info.sfreq)
        width, bank = info.width, design_bank(info.sfreq, settings.delay)
        super().__init__(info, bank.past, bank.hop, bank.ahead)
        self._session = open_model(settings.model, "wiener-net", spec.CONSTANTS)

        def start() -> None:
            self._analysis, self._base = new_analysis(bank, width), new_baseline(width, bank.widths)
            self._space = new_subspace(width, info.n_eeg)
            self._removal = new_removal(bank, self._space, settings.strength)
            self._busy = False  # whether the last hop had an artifact
            self._bind()

        start()
        analyse(self._analysis, self._base, np.zeros((self.size, width)))
        self._remove(np.zeros((bank.hop, width)))
        start()  # that compiled the kernels, and spoilt the state

    @property
    def ready(self) -> bool:
        """On a wide cap all of the signal looks new at first, so the first verdicts are not acted on."""
        return bool(self._base.age[0] - WARM_UP > self.info.width // 4)

    def _bind(self) -> None:
        """Let the network read and write our arrays in place; its two sets of state swap each hop."""
        from onnxruntime import OrtValue

        wrap, inputs = OrtValue.ortvalue_from_numpy, self._session.get_inputs()[1:]
        self._states = [{i.name: np.zeros(i.shape, np.float32) for i in inputs} for _ in range(2)]
        self._bindings = []
        for old, new in (self._states, self._states[::-1]):
            binding = self._session.io_binding()
            binding.bind_ortvalue_input("features", wrap(self._space.features))
            binding.bind_ortvalue_output("verdict", wrap(self._removal.verdict))
            for name in old:
                binding.bind_ortvalue_input(name, wrap(old[name]))
                binding.bind_ortvalue_output(f"next_{name}", wrap(new[name]))
            self._bindings.append(binding)

    def _remove(self, out: np.ndarray) -> None:
        track_subspace(self._space, self._analysis, self._base)
        self._session.run_with_iobinding(self._bindings[0])
        self._bindings.reverse()
        self._busy = subtract_artifact(
            self._removal, self._space, self._analysis.centred, self._base.dead, out
        )

    def clean_hop(self, frame: np.ndarray, out: np.ndarray) -> None:
        if analyse(self._analysis, self._base, frame) or (self._busy and self._base.age[0] > WARM_UP):
            self._remove(out if self.ready else out.copy())
