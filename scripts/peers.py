"""What the benchmark scripts share: the peers, the scorecard, and the tables in the manual."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


class Asr:
    """meegkit's ASR, with `Cleaner`'s interface. Its licence keeps it out of rtclean.

    The first `CALIBRATION_S` pass through and calibrate it. Then it works on blocks of `block` seconds.
    """

    CALIBRATION_S = 25

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str],
        refs: Sequence[str] = (),
        block: float = 0.5,
        cutoff: float = 5,
    ):
        from meegkit.asr import ASR

        self._asr, self._n_eeg = ASR(sfreq=sfreq, cutoff=cutoff, method="euclid"), len(ch_names) - len(refs)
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


# Each peer takes a scorecard recording and settings, and returns the cleaned EEG (samples, channels).


def live_asr(rec, **settings) -> np.ndarray:
    asr = Asr(rec.sfreq, rec.ch_names, rec.refs, **settings)
    return np.vstack([asr.process(rec.data), asr.flush()])


def offline_asr(rec, **settings) -> np.ndarray:
    """Calibrated on the first 30 s, in which no artifact is added, and given the references too."""
    from mne_denoise.asr import ASR

    asr = ASR(sfreq=rec.sfreq, verbose=False, **settings).fit(rec.data[: round(30 * rec.sfreq)].T)
    return asr.transform(rec.data.T).T[:, : rec.eeg.shape[1]]


def icanclean(rec, **settings) -> np.ndarray:
    from mne_denoise.icanclean import ICanClean

    n_eeg = rec.eeg.shape[1]
    refs = list(range(n_eeg, len(rec.ch_names)))
    peer = ICanClean(rec.sfreq, refs, overlap=0.5, max_reject_fraction=1.0, verbose=False, **settings)
    return peer.fit_transform(rec.data.T).T[:, :n_eeg]


def mne_ica(rec) -> np.ndarray:
    """Fitted on the whole recording. MNE removes the components that follow the first channel."""
    import mne

    with mne.use_log_level("error"):
        raw = mne.io.RawArray(1e-6 * rec.data.T, mne.create_info(rec.ch_names, rec.sfreq, "eeg"))
        ica = mne.preprocessing.ICA(min(20, len(rec.ch_names)), method="picard", random_state=0).fit(raw)
        found, likeness = ica.find_bads_eog(raw, ch_name=rec.ch_names[0])
        # On a small cap its threshold can find none, and a user would then take the likeliest.
        return 1e6 * ica.apply(raw, exclude=found or [np.abs(likeness).argmax()]).get_data().T


MNE_ICA = "MNE's ICA"
# Each peer, and the values to try for its settings. The search begins with the first of each.
PEERS = {
    "live ASR": (live_asr, {"cutoff": [5, 2.5, 10]}),
    "offline ASR": (
        offline_asr,
        {
            "cutoff": [10, 3, 5, 20],
            "max_dims": [0.66, 0.9],
            "filter_kind": ["asr", "none"],
            "window_length": [0.5, 0.25],
        },
    ),
    "iCanClean": (
        icanclean,
        {"threshold": [0.7, 0.3, 0.5, 0.85, 0.95], "clean_with": ["X", "Y"], "segment_len": [2, 1, 0.5, 4]},
    ),
}


def use_scorecard() -> None:
    """Make `cases` and `score` importable. They and their recordings are not in the repository."""
    if not (SHARED / "scorecard").is_dir():
        sys.exit(f"This needs the scorecard and its recordings in {SHARED}.")
    sys.path.insert(0, str(SHARED / "scorecard"))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"|{'|'.join(row)}|" for row in [header, ["-"] * len(header), *rows])


def publish(name: str, text: str, write: bool, where: str = "docs/benchmarks.md") -> None:
    """Print a table, and with `write` put it between its markers in a page."""
    print(f"\n{text}\n", flush=True)
    if write:
        page = ROOT / where
        span = re.compile(f"(<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        new, found = span.subn(lambda old: f"{old[1]}{text}\n", page.read_text(encoding="utf-8"))
        if found != 1:
            sys.exit(f"{page} has no place for the table {name}.")
        page.write_text(new, encoding="utf-8")
