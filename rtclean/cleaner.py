"""Builds and runs a chain of stages."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtclean.channels.declared import claims
from rtclean.channels.names import Channel, find_channel, listing
from rtclean.errors import UserError, check_size, unknown, validated
from rtclean.methods import DEFAULT_METHOD, METHODS, stage_class
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.guard import BadSampleHold
from rtclean.methods.meter import RemovalMeter
from rtclean.methods.model_file import default_method, find_model, method_of
from rtclean.methods.prefilter import Prefilter, PrefilterSettings
from rtclean.provenance import Provenance

Options = Mapping[str, Mapping[str, Any]]
Plan = list[tuple[str, StageSettings]]  # each stage's name and checked settings, in order

DOUBT_QUALITY = 0.5  # the lowest value on the quality stream while a stage is in doubt
FOR_MNE = "Use rtclean.clean_raw for a Raw, and rtclean.EpochCleaner for epochs."


class Cleaned(NamedTuple):
    """The same samples four ways, each of shape (m, len(out_names))."""

    data: np.ndarray  # cleaned, µV
    filtered: np.ndarray  # after the prefilter alone, µV
    removed: np.ndarray  # 0 where untouched, towards 1 as more is removed; 1 where faulty
    faulty: np.ndarray  # True where the input was not a number, railed or flat

    def quality(self, in_doubt: bool) -> np.ndarray:
        """The values of the quality stream."""
        return np.maximum(self.removed, DOUBT_QUALITY) if in_doubt else self.removed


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
        eeg: Columns to clean whatever their names. Otherwise, one whose name says that it is no EEG, such
            as "EOG" or "STI 014", is returned unchanged.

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
        eeg: Sequence[str] = (),
    ) -> None:
        names = [str(name) for name in ch_names]
        check_size(sfreq, len(names))
        eeg_columns, ref_columns, other_columns = _columns(names, refs, eeg)
        self.out_names = [names[i] for i in sorted(eeg_columns + other_columns)]
        self._order = np.array(eeg_columns + ref_columns + other_columns)
        self._out_order = np.argsort(eeg_columns + other_columns)

        options = options or {}
        self._band = validated(PrefilterSettings, options.get("prefilter", {}), "prefilter setting")
        ref_names = tuple(names[i] for i in ref_columns)
        highpass = self._band.low if prefilter else 0.0
        eeg_names = tuple(names[i] for i in eeg_columns)
        info = self._info = SignalInfo(float(sfreq), eeg_names, ref_names, highpass)

        self._plan = _plan(info, method, model, options)
        self._stages: list[Stage] | None = self._build()
        self.method = ",".join(name for name, _ in self._plan)
        self.delay = sum(stage.hold for stage in self._stages) / info.sfreq
        self.needs_refs = any(stage.needs_refs for stage in self._stages)
        self.provenance = _provenance(self._plan, self._band if prefilter else None, info.refs)
        self.prefilter = Prefilter(info, self._band, mains) if prefilter else None
        self._guard = BadSampleHold(info, rejoin=prefilter, hold_jumps=prefilter or self.method != "none")
        self._meter = RemovalMeter(info)

        # Prefiltered samples that the stages have not yet returned, and their faults.
        self._waiting = np.empty((0, info.width))
        self._faulty = np.empty((0, info.width), bool)
        self._others = np.empty((0, len(other_columns)))  # the same samples of the columns that are no EEG
        self.timings: dict[str, float] = {}  # seconds that each stage took in the last step
        self.ready = False
        self.doubt = ""
        self.faulty_refs = self._faulty[:, info.n_eeg :]
        # The service may abandon a thread that hangs in this context, so no code in it changes the Cleaner.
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
        if self._others.shape[1]:
            self._others = np.concatenate((self._others, x[:, self._info.width :]))
            x = x[:, : self._info.width].copy()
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
            self._stages = None
            self.ready = False
            self.doubt = ""
            return self._release(self._waiting)
        timings = dict(self.timings)
        doubt = ""
        with self.watchdog:
            stages = self._stages or self._build()
            # A step that ends a warm-up still holds uncleaned samples, so ask both before and after it.
            was_ready = self.ready and stages is self._stages
            ready = was_ready or all(stage.ready for stage in stages)
            for (name, _), stage in zip(self._plan, stages, strict=True):
                began = perf_counter()
                x = stage.process(x)
                timings[name] = timings.get(name, 0.0) + perf_counter() - began
                ready = ready and stage.ready
                doubt = doubt or stage.doubt
        self._stages = stages
        self.timings = timings
        self.ready = bool(ready)
        self.doubt = doubt
        return self._release(x)

    def finish(self) -> Cleaned:
        """`flush`, in the form that `step` returns."""
        stages = self._stages or []
        self._stages = None
        x = np.empty((0, self._info.width))
        with self.watchdog:
            for stage in stages:
                x = np.concatenate((stage.process(x), stage.flush()))
        return self._release(x)

    def _build(self) -> list[Stage]:
        return [stage_class(name)(self._info, settings) for name, settings in self._plan]

    def _ordered(self, chunk: ArrayLike) -> np.ndarray:
        width = len(self._order)
        if hasattr(chunk, "get_data"):  # NumPy would read all of it before it failed
            raise UserError(f"A chunk must be an array, not MNE's {type(chunk).__name__}. {FOR_MNE}")
        try:
            x = np.asarray(chunk, dtype=float)
        except (TypeError, ValueError) as error:
            raise UserError(f"A chunk must be an array of numbers: {error}") from None
        if x.shape == (0,):  # what pylsl returns when nothing arrived
            x = x.reshape(0, width)
        if x.ndim == 3:
            raise UserError(f"A chunk must have shape (samples, {width}), not {x.shape}. {FOR_MNE}")
        if x.ndim != 2 or x.shape[1] != width:
            hint = " Transpose it." if x.ndim == 2 and x.shape[0] == width else ""
            raise UserError(f"A chunk must have shape (samples, {width}), not {x.shape}.{hint}")
        return x.take(self._order, axis=1)

    def _release(self, y: np.ndarray) -> Cleaned:
        """Pairs the stages' output `y` with as many waiting samples."""
        m, n = len(y), self._info.n_eeg
        data, removed = self._meter(self._waiting, y, self._faulty)
        cleaned = Cleaned(data, self._waiting[:m, :n], removed, self._faulty[:m, :n])
        self.faulty_refs = self._faulty[:m, n:]
        self._waiting, self._faulty = self._waiting[m:], self._faulty[m:]
        return self._with_others(cleaned) if self._others.shape[1] else cleaned

    def _with_others(self, eeg: Cleaned) -> Cleaned:
        """Puts the columns that are no EEG back in their places."""
        others, self._others = np.split(self._others, [len(eeg.data)])
        added = Cleaned(others, others, np.zeros(others.shape), np.zeros(others.shape, bool))
        return Cleaned(*(np.hstack(pair)[:, self._out_order] for pair in zip(eeg, added, strict=True)))


def _columns(
    ch_names: Sequence[str], refs: Sequence[str] | None, eeg: Sequence[str]
) -> tuple[list[int], list[int], list[int]]:
    """The columns of the EEG, those of the references, and the others."""
    ref_columns = _named(refs, ch_names)
    returned = [i for i in range(len(ch_names)) if i not in ref_columns]
    if not returned:
        raise UserError("Every channel is a reference, so there is no EEG left to clean.")
    chosen = _named(eeg, ch_names)
    claimed = claims([Channel(name) for name in ch_names])
    others = [i for i in returned if claimed[i].role != "eeg" and i not in chosen]
    if others:
        found = f"By their names, these columns are not EEG: {listing([ch_names[i] for i in others])}."
        if others == returned:
            raise UserError(f"{found} To clean them anyway, name them in eeg=.")
        logging.getLogger("rtclean").warning(
            f"{found} They are returned unchanged, unless you name them in refs= or eeg=."
        )
    return [i for i in returned if i not in others], ref_columns, others


def _named(names: Sequence[str] | None, ch_names: Sequence[str]) -> list[int]:
    if names is None:
        return []
    if isinstance(names, str):
        names = [names]
    return list(dict.fromkeys(find_channel(str(name), ch_names) for name in names))


def _provenance(plan: Plan, band: StageSettings | None, refs: Sequence[str]) -> Provenance:
    steps = [("prefilter", band), *plan] if band else plan
    values: dict[str, Any] = {}
    models = []
    for name, settings in steps:
        own = settings.model_dump(mode="json")
        if model := own.pop("model", None):
            path = find_model(model)
            models.append(f"{path.name}@{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}")
        values |= {f"{name}.{key}": value for key, value in own.items()}
    return Provenance(
        method=",".join(name for name, _ in plan),
        prefilter="true" if band else "false",
        model=",".join(models),
        settings=json.dumps(values),
        refs=",".join(refs),
    )


def _plan(info: SignalInfo, method: str | None, model: str | Path | None, options: Options) -> Plan:
    if method is None:
        method = default_method(model)
    names = [name.strip().lower() for name in method.split(",")]
    classes = {name: stage_class(name) for name in names}
    for name, given in options.items():  # a mistake is named even in a stage that is not used
        if name in METHODS:
            validated(stage_class(name).Settings, given, f"{name} setting")
        elif name != "prefilter":
            raise unknown("stage", name, ["prefilter", *METHODS])
    model_users = [name for name, cls in classes.items() if "model" in cls.Settings.model_fields]
    if model and len(model_users) != 1:
        owner = method_of(model)
        if owner not in model_users:
            raise UserError(f"{model} is a model for the method {owner}, which {method!r} does not use.")
        model_users = [owner]
    plan = []
    for name in names:
        if classes[name].needs_refs and not info.refs:
            raise UserError(
                f"The method {name} needs reference channels and has none. Name them with --refs (refs= "
                f"in Python), or use {DEFAULT_METHOD}. Channels: {', '.join(info.eeg)}."
            )
        values = dict(options.get(name, {}))
        if model and name in model_users:
            values["model"] = model
        plan.append((name, validated(classes[name].Settings, values, f"{name} setting")))
    return plan
