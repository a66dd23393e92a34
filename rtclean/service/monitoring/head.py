"""The electrodes' verdicts in a terminal: a head seen from above, and a table."""

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rtclean.service.monitoring.electrodes import Verdicts, cap_advice, map_places
from rtclean.service.monitoring.terminal import electrodes, plain

STYLES = {"ok": "green", "flat": "bold white on red", "railed": "bold white on red"}
STYLES |= {"hum": "bold black on yellow", "noisy": "bold black on yellow", "bridged": "bold white on magenta"}
COLUMNS, ROWS = 66, 11  # the 10-10 system fits


def summary(verdicts: Verdicts) -> str:
    return electrodes({name: found.verdict for name, found in verdicts.items()})


def head(verdicts: Verdicts) -> list[Text]:
    """Lines with each name in its place, nose up; none unless most places are known and all fit."""
    places = {name: place for name, place in zip(verdicts, map_places(list(verdicts)), strict=True) if place}
    if 2 * len(places) <= len(verdicts):
        return []
    lines = [Text() for _ in range(ROWS)]
    for name, (right, front) in sorted(places.items(), key=lambda item: item[1]):
        line, label = lines[round((1 - front) / 2 * (ROWS - 1))], name.removeprefix("EEG").strip(" .-")
        start = round((1 + right) / 2 * (COLUMNS - 6)) + 3 - len(label) // 2
        line.append(" " * max(1, start - len(line))).append(plain(label, STYLES[verdicts[name].verdict]))
    if max(map(len, lines)) > COLUMNS + 12:
        return []
    return [Text(f"{'left':{COLUMNS // 2 - 1}}nose{'right':>{COLUMNS // 2 - 2}}", "dim"), *lines]


def picture(verdicts: Verdicts, height: int | None = None, with_head: bool = True) -> RenderableType:
    """Everything, or with a `height` what fits in that many lines, the faults first."""
    words = [plain(summary(verdicts), "bold")]
    faults = {name: found for name, found in verdicts.items() if found.verdict != "ok"}
    groups: dict[str, list[str]] = {}
    for name, found in faults.items():
        groups.setdefault(found.advice, []).append(name)
    if advice := cap_advice(verdicts):
        words.append(plain(advice, "yellow"))
    words += [plain(f"{', '.join(names)}: {advice}") for advice, names in groups.items()]
    drawn, shown = head(verdicts) if with_head else [], verdicts
    if height:
        room = height - 2 * len(words)  # a sentence may take two lines
        drawn = drawn if len(drawn) + min(len(faults), 3) + 1 <= room else []
        if len(verdicts) >= (room := room - len(drawn)):
            shown = dict(list(faults.items())[: max(0, room - 1)])
    table = Table("Channel", "Verdict", box=None, pad_edge=False, header_style="dim")
    for title in ("Size µV", "Hum µV", "Noise µV", "Drift µV", "Offset µV"):
        table.add_column(title, justify="right")
    for name, found in shown.items():
        verdict = f"bridged to {found.bridged_to}" if found.bridged_to else found.verdict
        figures = (f"{value:.1f}" for value in found[1:5])
        table.add_row(
            plain(name),
            Text.assemble(plain(verdict, STYLES[found.verdict])),
            *figures,
            f"{found.offset_uv:z.0f}",
        )
    parts: list[RenderableType] = [table] if shown else []
    return Group(*(drawn + parts if height else parts + drawn), *words)
