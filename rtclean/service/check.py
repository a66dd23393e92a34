"""The electrode check of a live source or a file, without the rest of the service."""

from collections import Counter
from collections.abc import Callable, Iterable
from statistics import median
from time import monotonic
from typing import Any

import numpy as np

from rtclean.errors import UserError
from rtclean.service.monitoring.electrodes import WINDOW_S, Electrode, ElectrodeCheck, Verdicts, cap_advice
from rtclean.sources.stream import InputStream

REPORT_VERSION = 1
SHORTEST_S = 2
LASTING = 0.25  # the share of a file's windows in which an electrode must be faulty
READ_S, PATIENCE_S = 0.1, 5.0


def listen(
    stream: InputStream,
    check: ElectrodeCheck,
    seconds: float = WINDOW_S,
    stop: Callable[[], bool] = lambda: False,
    show: Callable[[str], object] = lambda lost: None,
    warn: Callable[[str], object] = lambda message: None,
) -> None:
    """Give `check` this many `seconds` of an open stream, or all until `stop`; `latest` then judges them.

    `show` is called after each read, with the reason if the source is lost. Only an endless check waits
    long for it. If it is lost at the end, the verdicts would be old, so that is a UserError.
    """
    lost, ended, heard = "", False, monotonic()
    while check.seconds < seconds and not (ended or stop()):
        chunk = stream.read(READ_S)
        for event in chunk.events:
            ended |= event.kind == "ended"
            lost = event.message if event.kind in ("lost", "mismatch") else lost
            if event.kind == "warning":
                warn(event.message)
        if len(chunk.data):
            lost, heard = "", monotonic()
        elif seconds < np.inf and monotonic() > heard + PATIENCE_S:
            lost = lost or f"The source has sent nothing for {PATIENCE_S:g} s."
            break
        check.add(chunk.data)
        show(lost)
    if lost:
        raise UserError(f"{lost.removesuffix(' Waiting for it.')} No electrode can be judged without it.")


def latest(check: ElectrodeCheck) -> Verdicts:
    if check.seconds < SHORTEST_S:
        raise UserError(f"The check needs at least {SHORTEST_S} s of signal, and got less.")
    return check.verdicts or check.judge()


def check_recording(chunks: Iterable[np.ndarray], check: ElectrodeCheck, seconds: float = np.inf) -> Verdicts:
    """Judge a file's first `seconds`, window after window, from (n, channels) chunks in µV."""
    windows: list[Verdicts] = []

    def keep() -> None:
        if check.seconds % WINDOW_S == 0:
            windows.append(check.verdicts)

    left = seconds * check.second
    for chunk in chunks:
        check.add(chunk[: int(min(left, len(chunk)))], keep)
        if (left := left - len(chunk)) <= 0:
            break
    if not windows or check.seconds % WINDOW_S >= SHORTEST_S:
        windows.append(latest(check))
    return {name: overall([window[name] for window in windows]) for name in check.ch_names}


def report(source: str, check: ElectrodeCheck, verdicts: Verdicts) -> dict[str, Any]:
    """Ready for JSON."""
    return {
        "version": REPORT_VERSION,
        "source": source,
        "seconds": check.seconds,
        "ok": all(found.verdict == "ok" for found in verdicts.values()),
        "advice": cap_advice(verdicts),
        "channels": {name: found.as_json() for name, found in verdicts.items()},
    }


def overall(history: list[Electrode]) -> Electrode:
    """One electrode's verdict over many windows: its commonest fault, if it is faulty for long enough."""
    faults = Counter(found.verdict for found in history if found.verdict != "ok")
    verdict = faults.most_common(1)[0][0] if faults.total() >= LASTING * len(history) else "ok"
    chosen = [found for found in history if found.verdict == verdict]
    figures = {
        key: round(median(getattr(e, key) for e in chosen), 1) for key in Electrode._fields if "_uv" in key
    }
    return chosen[len(chosen) // 2]._replace(**figures)
