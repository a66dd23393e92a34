"""The electrode check of a live source or a file, without the rest of the service, and its picture."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from statistics import median
from time import monotonic

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rtclean.errors import UserError
from rtclean.service.monitoring.electrodes import (
    ADVICE,
    WINDOW_S,
    Electrode,
    ElectrodeCheck,
    Verdicts,
    cap_advice,
    map_places,
    with_faults,
)
from rtclean.service.monitoring.terminal import electrodes, plain
from rtclean.sources.stream import InputStream

MIN_DURATION_S = 2
MIN_FAULTY_SHARE = 0.25  # of a file's windows, for an electrode to count as faulty
READ_S = 0.1
MAX_SILENCE_S = 5.0
STYLES = {"ok": "green", "flat": "bold white on red", "railed": "bold white on red"}
STYLES |= {"hum": "bold black on yellow", "noisy": "bold black on yellow", "bridged": "bold white on magenta"}
HEAD_COLUMNS, HEAD_ROWS = 66, 11  # the 10-10 system fits


def listen(
    stream: InputStream,
    check: ElectrodeCheck,
    seconds: float,
    stop: Callable[[], bool],
    warn: Callable[[str], object],
) -> Iterator[str]:
    """Feed `check` this many `seconds` of an open stream, or all until `stop`.

    After each read it yields why the source is lost, or "". Only an endless check waits long for a
    source. If it is lost at the end, the verdicts would be old, so that is a UserError.
    """
    lost = ""
    ended = False
    last_data_at = monotonic()
    while check.seconds < seconds and not (ended or stop()):
        chunk = stream.read(READ_S)
        for event in chunk.events:
            if event.kind == "ended":
                ended = True
            elif event.kind in ("lost", "mismatch"):
                lost = event.message
            elif event.kind == "warning":
                warn(event.message)
        if len(chunk.data):
            lost = ""
            last_data_at = monotonic()
        elif seconds < math.inf and monotonic() > last_data_at + MAX_SILENCE_S:
            lost = lost or f"The source has sent nothing for {MAX_SILENCE_S:g} s."
            break
        check.add(chunk.data)
        yield lost
    if lost:
        raise UserError(f"{lost.removesuffix(' Waiting for it.')} No electrode can be judged without it.")


def latest(check: ElectrodeCheck) -> Verdicts:
    """The verdicts on the last window, or on all that came if that was less."""
    if check.seconds < MIN_DURATION_S:
        raise UserError(f"The check needs at least {MIN_DURATION_S} s of signal, and got less.")
    return check.verdicts or check.judge()


def check_recording(
    chunks: Iterable[np.ndarray], check: ElectrodeCheck, seconds: float = math.inf
) -> Verdicts:
    """Judge a file's first `seconds`, window after window, from (n_samples, n_channels) chunks in µV."""
    windows: list[Verdicts] = []
    step = check.samples_per_second  # so that no piece runs far past the end of a window
    pieces = (chunk[start : start + step] for chunk in chunks for start in range(0, len(chunk), step))
    for piece in pieces:
        check.add(piece)
        if check.seconds == WINDOW_S * (len(windows) + 1):
            windows.append(check.verdicts)
        if check.seconds + 1 > seconds:
            break
    if not windows or check.seconds % WINDOW_S >= MIN_DURATION_S:
        windows.append(latest(check))
    return with_faults({name: overall([window[name] for window in windows]) for name in check.ch_names})


def overall(history: list[Electrode]) -> Electrode:
    """One electrode's verdict over many windows: its commonest fault, if it is faulty for long enough."""
    faults = Counter(found.verdict for found in history if found.verdict != "ok")
    verdict = faults.most_common(1)[0][0] if faults.total() >= MIN_FAULTY_SHARE * len(history) else "ok"
    chosen = [found for found in history if found.verdict == verdict]
    keys = [key for key in Electrode._fields if key.endswith("_uv")]
    medians = {key: round(median(getattr(found, key) for found in chosen), 1) for key in keys}
    return chosen[len(chosen) // 2]._replace(**medians)


def summary(verdicts: Verdicts) -> str:
    return electrodes({name: found.verdict for name, found in verdicts.items()})


def picture(verdicts: Verdicts, with_head: bool) -> RenderableType:
    """The table, the head and the advice."""
    head = _head(verdicts) if with_head else []
    return Group(_table(verdicts), *head, *_advice(verdicts))


def fitted_picture(verdicts: Verdicts, height: int) -> RenderableType:
    """As much as fits in `height` lines. The rows that are ok are left out first, and then the head."""
    advice = _advice(verdicts)
    room = height - 2 * len(advice)  # a sentence may take two lines
    faults = [name for name, found in verdicts.items() if found.verdict != "ok"]
    faults.sort(key=lambda name: list(ADVICE).index(verdicts[name].verdict))  # the gravest first
    head = _head(verdicts)
    if len(head) + min(len(faults), 3) + 1 > room:
        head = []
    max_rows = max(0, room - len(head) - 1)
    if len(verdicts) > max_rows:
        verdicts = {name: verdicts[name] for name in faults[:max_rows]}
    if not verdicts:
        return Group(*head, *advice)
    return Group(*head, _table(verdicts), *advice)


def _advice(verdicts: Verdicts) -> list[Text]:
    lines = [plain(summary(verdicts), "bold")]
    if advice := cap_advice(verdicts):
        lines.append(plain(advice, "yellow"))
    names_by_advice: dict[str, list[str]] = {}
    for name, found in verdicts.items():
        if found.advice:
            names_by_advice.setdefault(found.advice, []).append(name)
    return lines + [plain(f"{', '.join(names)}: {advice}") for advice, names in names_by_advice.items()]


def _table(verdicts: Verdicts) -> Table:
    table = Table("Channel", "Verdict", box=None, pad_edge=False, header_style="dim")
    for title in ("Size µV", "Hum µV", "Noise µV", "Drift µV", "Offset µV"):
        table.add_column(title, justify="right")
    for name, found in verdicts.items():
        words = f"bridged to {found.bridged_to}" if found.bridged_to else found.verdict
        verdict = Text.assemble(plain(words, STYLES[found.verdict]))  # colours the words, not the whole cell
        figures = (f"{uv:.1f}" for uv in (found.size_uv, found.hum_uv, found.noise_uv, found.drift_uv))
        table.add_row(plain(name), verdict, *figures, f"{found.offset_uv:z.0f}")
    return table


def _head(verdicts: Verdicts) -> list[Text]:
    """Lines with each name in its place, nose up; none unless most places are known and all fit."""
    places = {name: place for name, place in zip(verdicts, map_places(list(verdicts)), strict=True) if place}
    if 2 * len(places) <= len(verdicts):
        return []
    lines = [Text() for _ in range(HEAD_ROWS)]
    for name, (right, front) in sorted(places.items(), key=lambda item: item[1]):
        line = lines[round((1 - front) / 2 * (HEAD_ROWS - 1))]
        label = name.removeprefix("EEG").strip(" .-")
        start = round((1 + right) / 2 * (HEAD_COLUMNS - 6)) + 3 - len(label) // 2
        line.append(" " * max(1, start - len(line))).append(plain(label, STYLES[verdicts[name].verdict]))
    if max(map(len, lines)) > HEAD_COLUMNS + 12:
        return []
    half = HEAD_COLUMNS // 2
    return [Text("left".ljust(half - 1) + "nose" + "right".rjust(half - 2), "dim"), *lines]
