"""Trains a packaged model again, on the recordings in its model card.

python -m scripts.training.retrain wiener-net|cnn-lstm -o FILE.onnx [more flags of `rtclean train`]
"""

import sys
from pathlib import Path

from rtclean.cli import run_command
from scripts.peers import SHARED

DATA = SHARED / "data"


def files(*patterns: str) -> list[Path]:
    return [path for pattern in patterns for path in sorted(DATA.glob(pattern))]


# Not ssvep-muse: its one person may be the one in p300/score. The cueing task gives artifacts only, since the
# time between them is not known to be clean.
EEG = files("ssvep/train/*.npz", "mi/train/*.npz", "rest/train/*.npz", "p300/train/*.npz")
ARTIFACTS = files("artifacts/face-train.npz", "artifacts/train/*.npz")

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("wiener-net", "cnn-lstm") or not EEG:
        sys.exit(f"{__doc__}\nThe recordings must be in {DATA}.")
    words = ["train", *EEG, "--artifacts", *ARTIFACTS, "--method", *sys.argv[1:]]
    sys.exit(run_command([str(word) for word in words]))
