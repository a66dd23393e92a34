"""Builds and runs a chain of stages."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtclean.channels.names import find_channel
from rtclean.errors import UserError, check_size, unknown, validated
from rtclean.methods import DEFAULT_METHOD, METHODS, stage_class
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.guard import BadSampleHold
from rtclean.methods.meter import RemovalMeter
from rtclean.methods.model_file import method_of, packaged_models
from rtclean.methods.prefilter import Prefilter, PrefilterSettings
from rtclean.provenance import Provenance

Options = Mapping[str, Mapping[str, Any]]


class Cleaned(NamedTuple):
    """The same samples four ways, each of shape (m, len(out_names))."""

    data: np.ndarray  # cleaned, µV
    filtered: np.ndarray  # after the prefilter alone, µV
    removed: np.ndarray  # 0 where untouched, towards 1 as more is removed; 1 where faulty
    faulty: np.ndarray  # True where the input was not a number, railed or flat


class Cleaner:
    """Cleans EEG chunk by chunk. Output sample i is input sample i: later, never shifted.

    Args:
        sfreq: Sampling rate in Hz.
        ch_names: One name for each column of a chunk.
        refs: The columns that are EMG or EOG references. They guide the cleaning and are not returned.
        method: One stage or a chain, such as "rls,cnn-lstm". By default the method that `model` was
            trained for, or else wiener-net.
        prefilter: Whether to band-pass and notch first.
        model: A file to use in place of the packaged model.
        mains: 50 or 60 Hz; detected by default.
        options: Settings by stage, such as {"rls": {"taps": 4}, "prefilter": {"low": 0.5}}.

    Attributes:
        out_names: `ch_names` without `refs`, in order.
        delay: The longest that a sample is held back, in seconds.
        method: The chain in use.
        ready: Whether the samples last returned were cleaned: not in a warm-up, and not bypassed.
        doubt: Why they may not be cleaned well, in words; otherwise empty.
        faulty_refs: (m, len(refs)) for those samples, True where a reference was faulty.
        provenance: All that decides what it does to a signal. This and `prefilter` are not public.
    """

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str],
        refs: Sequence[str] | None = None,
        method: str | None = None,
        prefilter: bool = True,
        model: str | Path | None = None,
        *,
        mains: int | None = None,
        options: Options | None = None,
    ) -> None:
        names = [str(name) for name in ch_names]
        check_size(sfreq, len(names))
        wanted = [refs] if isinstance(refs, str) else [] if refs is None else refs
        ref_columns = list(dict.fromkeys(find_channel(str(name), names) for name in wanted))
        eeg_columns = [i for i in range(len(names)) if i not in ref_columns]
        if not eeg_columns:
            raise UserError("Every channel is a reference, so there is no EEG left to clean.")
        self.out_names = [names[i] for i in eeg_columns]
        self._order = np.array(eeg_columns + ref_columns)
        options = options or {}
        self._band = validated(PrefilterSettings, options.get("prefilter", {}), "prefilter setting")
        ref_names, low = tuple(names[i] for i in ref_columns), self._band.low if prefilter else 0.0
        self._info = info = SignalInfo(float(sfreq), tuple(self.out_names), ref_names, low)

        self._plan = _plan(info, method, model, options)
        self.method = ",".join(name for name, _ in self._plan)
        self._stages: list[Stage] | None = self._build()
        self.delay = sum(stage.hold for stage in self._stages) / info.sfreq

        self.provenance = _provenance(self._plan, self._band if prefilter else None, info.refs)
        self.prefilter = Prefilter(info, self._band, mains) if prefilter else None
        self._guard = BadSampleHold(info, rejoin=prefilter, hold_jumps=prefilter or self.method != "none")
        self._meter = RemovalMeter(info)
        # Prefiltered samples that the stages have not yet returned, and their faults.
        self._waiting = np.empty((0, info.width))
        self._faulty = np.empty((0, info.width), bool)
        self.timings: dict[str, float] = {}  # seconds that each stage took in the last step
        self.needs_refs = any(stage.needs_refs for stage in self._stages)
        self.ready, self.doubt, self.faulty_refs = False, "", self._faulty[:, info.n_eeg :]
        # The service may give up on a thread inside this, so nothing there writes to the Cleaner.
        self.watchdog: AbstractContextManager[None] = nullcontext()

    @property
    def mains(self) -> int | None:
        """The mains frequency in Hz, once it is known."""
        return self.prefilter.mains if self.prefilter else None

    def process(self, chunk: ArrayLike) -> np.ndarray:
        """(n, len(ch_names)) in µV -> (m, len(out_names)); n and m may be 0."""
        return self.step(chunk).data

    def flush(self) -> np.ndarray:
        """What is still held back. If more samples follow, the stages start afresh."""
        return self.finish().data

    def step(self, chunk: ArrayLike, *, bypass: bool = False, after_gap: bool = False) -> Cleaned:
        """`process`, with what was removed and where the input was faulty.

        `bypass` skips the stages and returns every waiting sample prefiltered, those of a step that
        raised included; the stages start afresh when it ends. `after_gap` says that samples are
        missing before this chunk, so that a change of DC level does not make the prefilter ring.
        """
        began = perf_counter()
        x, faulty = self._guarded(chunk, after_gap)
        if self.prefilter:
            x = self.prefilter.process(x)
        self.timings = {"prefilter": perf_counter() - began}
        return self._clean(x, faulty, bypass)

    def _guarded(self, chunk: ArrayLike, after_gap: bool) -> tuple[np.ndarray, np.ndarray]:
        """The chunk with its references last and its broken samples held, and a mask of those."""
        x = self._ordered(chunk)
        if after_gap:
            self._guard.mark_gap()
        return self._guard.process(x)

    def _clean(self, x: np.ndarray, faulty: np.ndarray, bypass: bool = False) -> Cleaned:
        """Runs the stages on samples that are prefiltered."""
        if len(self._waiting):
            self._waiting = np.concatenate((self._waiting, x))
            self._faulty = np.concatenate((self._faulty, faulty))
        else:
            self._waiting, self._faulty = x, faulty
        if bypass:
            self._stages, self.ready, self.doubt = None, False, ""
            return self._release(self._waiting)
        timings, doubt = dict(self.timings), ""
        with self.watchdog:
            stages = self._stages or self._build()
            # Ready before and after: a step that ends a warm-up still holds samples that were not cleaned.
            ready = (self.ready and stages is self._stages) or all(stage.ready for stage in stages)
            for (name, _), stage in zip(self._plan, stages, strict=True):
                began = perf_counter()
                x = stage.process(x)
                timings[name] = timings.get(name, 0.0) + perf_counter() - began
                ready, doubt = ready and stage.ready, doubt or stage.doubt
        self._stages, self.timings, self.ready, self.doubt = stages, timings, bool(ready), doubt
        return self._release(x)

    def finish(self) -> Cleaned:
        """`flush`, in the form that `step` returns."""
        x, stages, self._stages = np.empty((0, self._info.width)), self._stages or (), None
        with self.watchdog:
            for stage in stages:
                x = np.concatenate((stage.process(x), stage.flush()))
        return self._release(x)

    def _build(self) -> list[Stage]:
        return [stage_class(name)(self._info, settings) for name, settings in self._plan]

    def _ordered(self, chunk: ArrayLike) -> np.ndarray:
        width = len(self._order)
        try:
            x = np.asarray(chunk, dtype=float)
        except (TypeError, ValueError) as error:
            raise UserError(f"A chunk must be an array of numbers: {error}") from None
        if x.shape == (0,):  # what pylsl returns when nothing arrived
            x = x.reshape(0, width)
        if x.ndim != 2 or x.shape[1] != width:
            hint = " Transpose it." if x.ndim == 2 and x.shape[0] == width else ""
            raise UserError(f"A chunk must have shape (samples, {width}), not {x.shape}.{hint}")
        return x.take(self._order, axis=1)

    def _release(self, y: np.ndarray) -> Cleaned:
        m, n = len(y), len(self.out_names)
        data, removed = self._meter(self._waiting, y, self._faulty)
        cleaned = Cleaned(data, self._waiting[:m, :n], removed, self._faulty[:m, :n])
        self.faulty_refs = self._faulty[:m, n:]
        self._waiting, self._faulty = self._waiting[m:], self._faulty[m:]
        return cleaned


def _provenance(
    plan: list[tuple[str, StageSettings]], band: StageSettings | None, refs: Sequence[str]
) -> Provenance:
    values: dict[str, Any] = {}
    models = []
    for name, settings in [("prefilter", band), *plan] if band else plan:
        own = settings.model_dump(mode="json")
        if model := own.pop("model", None):
            path = packaged_models().get(model, Path(model))
            models.append(f"{path.name}@{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}")
        values |= {f"{name}.{key}": value for key, value in own.items()}
    method = ",".join(name for name, _ in plan)
    return Provenance(
        method, "true" if band else "false", ",".join(models), json.dumps(values), ",".join(refs)
    )


def _plan(
    info: SignalInfo, method: str | None, model: str | Path | None, options: Options
) -> list[tuple[str, StageSettings]]:
    """Each stage's name and checked settings, in order."""
    if method is None:
        method = method_of(model) if model else DEFAULT_METHOD
    names = [name.strip().lower() for name in method.split(",")]
    classes = {name: stage_class(name) for name in names}
    for name, values in options.items():
        if name != "prefilter":
            if name not in METHODS:
                raise unknown("stage", name, ["prefilter", *METHODS])
            validated(stage_class(name).Settings, values, f"{name} setting")
    takers = [name for name, cls in classes.items() if "model" in cls.Settings.model_fields]
    if model and len(takers) != 1:
        owner = method_of(model)
        if owner not in takers:
            raise UserError(f"{model} is a model for the method {owner}, which {method!r} does not use.")
        takers = [owner]
    plan = []
    for name in names:
        if classes[name].needs_refs and not info.refs:
            raise UserError(
                f"The method {name} needs reference channels and has none. Name them with --refs (refs= "
                f"in Python), or use {DEFAULT_METHOD}. Channels: {', '.join(info.eeg)}."
            )
        values = {**options.get(name, {}), **({"model": model} if model and name in takers else {})}
        plan.append((name, validated(classes[name].Settings, values, f"{name} setting")))
    return plan
