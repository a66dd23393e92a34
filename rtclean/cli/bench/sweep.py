"""Which cases the bench runs, and the document that holds their results."""

import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from rtclean.cli.bench.trial import Shape, measure_relay, measure_service, producing
from rtclean.errors import UserError, check_size
from rtclean.methods import DEFAULT_METHOD
from rtclean.methods.base import SignalInfo
from rtclean.methods.prefilter import Prefilter, PrefilterSettings
from rtclean.sources.drivers.replay import CHUNK_S
from rtclean.sources.simulation.subject import REFS

FORMAT_VERSION = 1
CHANNELS, SFREQ = 8, 256.0
RELAY_SHARE = 0.5  # of a method's time: the relay's figures settle sooner
RHYTHMS = (5, 10, 20, 40)  # Hz, at which the prefilter's group delay is given

Plan = dict[Shape, list[str]]


def plan(
    methods: Sequence[str], channels: Sequence[int], rates: Sequence[float], chunks: Sequence[int], refs: int
) -> Plan:
    """Every combination of what is given. If nothing is, one thing at a time is varied."""

    def shape(n: int = CHANNELS, sfreq: float = SFREQ, chunk: int | None = None) -> Shape:
        check_size(sfreq, n)
        check_size(sfreq, n + refs)
        if chunk is not None and not 1 <= chunk <= sfreq:
            raise UserError(f"A chunk holds from 1 sample to 1 s, so not {chunk} samples at {sfreq:g} Hz.")
        return Shape(n, sfreq, chunk or max(1, int(CHUNK_S * sfreq)), refs)

    if not 0 <= refs <= len(REFS):
        raise UserError(f"The simulated person has 0 to {len(REFS)} references, not {refs}.")
    if methods or channels or rates or chunks:
        sizes: Sequence[int | None] = chunks or [None]
        grid = product(channels or [CHANNELS], rates or [SFREQ], sizes)
        return {shape(*case): list(methods or [DEFAULT_METHOD]) for case in grid}
    others = [shape(256), shape(sfreq=128), shape(sfreq=2400), shape(chunk=32), shape(64, 1000)]
    first = [*["rls"] * bool(refs), "cnn-lstm", DEFAULT_METHOD]
    return {shape(): first} | {case: [DEFAULT_METHOD] for case in others}


def run(cases: Plan, seconds: float, flags: Sequence[str] = ()) -> Iterator[dict[str, Any]]:
    """One row at a time: for each shape the relay, then each method."""
    for shape, methods in cases.items():
        with producing(shape) as producer:
            yield measure_relay(producer, seconds * RELAY_SHARE)
            for method in methods:
                yield measure_service(producer, method, seconds, flags)


def group_delays(sfreq: float, settings: Mapping[str, Any]) -> dict[str, float]:
    """The prefilter's, in ms by frequency, with a notch at 50 Hz."""
    prefilter = Prefilter(SignalInfo(sfreq, ("Cz",)), PrefilterSettings(**settings), mains=50)
    return {str(freq): round(1000 * prefilter.group_delay(freq), 1) for freq in RHYTHMS if freq < sfreq / 2}


def document(**results: Any) -> dict[str, Any]:
    computer = {"system": platform.platform(), "cores": os.cpu_count(), "python": platform.python_version()}
    return {"version": FORMAT_VERSION, "computer": computer, **results}
