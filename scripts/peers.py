"""What the benchmark scripts share: ASR as a peer, the scorecard, and the tables in the manual."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


class Asr:
    """meegkit's ASR at its default cut-off, with `Cleaner`'s interface. Its licence keeps it out of rtclean.

    The first `CALIBRATION_S` pass through and calibrate it. Then it works on blocks of `block` seconds.
    """

    CALIBRATION_S = 25

    def __init__(self, sfreq: float, ch_names: Sequence[str], refs: Sequence[str] = (), block: float = 0.5):
        from meegkit.asr import ASR

        self._asr, self._n_eeg = ASR(sfreq=sfreq, method="euclid"), len(ch_names) - len(refs)
        self._block, self._needed = round(block * sfreq), round(self.CALIBRATION_S * sfreq)
        self._held, self._seen = np.empty((0, len(ch_names))), []

    def process(self, chunk: np.ndarray) -> np.ndarray:
        self._held, out = np.vstack([self._held, chunk]), [np.empty((0, self._held.shape[1]))]
        while len(self._held) >= self._block:
            block, self._held = self._held[: self._block], self._held[self._block :]
            if self._needed > 0:
                self._seen.append(block)
                self._needed -= len(block)
                if self._needed <= 0:
                    self._asr.fit(np.vstack(self._seen).T)
            else:
                block = self._asr.transform(block.T).T.real
            out.append(block)
        return np.vstack(out)[:, : self._n_eeg]

    def flush(self) -> np.ndarray:
        return self._held[:, : self._n_eeg]


def use_scorecard() -> None:
    """Make `cases` and `score` importable. They and their recordings are not in the repository."""
    if not (SHARED / "scorecard").is_dir():
        sys.exit(f"This needs the scorecard and its recordings in {SHARED}.")
    sys.path.insert(0, str(SHARED / "scorecard"))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def publish(name: str, text: str, write: bool) -> None:
    """Print a table, and with `write` put it between its markers in docs/benchmarks.md."""
    print(f"\n{text}\n", flush=True)
    if write:
        page = ROOT / "docs" / "benchmarks.md"
        span = re.compile(f"(<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        new, found = span.subn(lambda old: f"{old[1]}{text}\n", page.read_text(encoding="utf-8"))
        if found != 1:
            sys.exit(f"{page} has no place for the table {name}.")
        page.write_text(new, encoding="utf-8")
