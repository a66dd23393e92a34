"""Trains a packaged model again, on the recordings in its model card.

python scripts/retrain.py wiener-net|cnn-lstm|narrow -o FILE.onnx [more flags of `rtclean train`]
"""

import sys

from peers import SHARED

from rtclean.cli import run_command

DATA = SHARED / "data"
EEG = [str(path) for task in ("ssvep", "mi") for path in sorted(DATA.glob(f"{task}/train/*.npz"))]
REAL = ["--artifacts", str(DATA / "artifacts/face-train.npz")]
RECIPES = {
    "wiener-net": REAL,
    "cnn-lstm": [*REAL, "--method", "cnn-lstm"],
    "narrow": ["--leave-out", "motion,pop", "--steps", "2000"],  # for score_unseen.py
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in RECIPES or not EEG:
        sys.exit(f"{__doc__}\nThe recordings must be in {DATA}.")
    sys.exit(run_command(["train", *EEG, *RECIPES[sys.argv[1]], *sys.argv[2:]]))
