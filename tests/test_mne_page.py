"""The page on MNE and scikit-learn works as it is written, and so does MOABB."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import mne
import pytest

from tests.decoding.signals import imagery_run
from tests.helpers import ROOT

MOABB = """
import sys

def refuse_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        raise RuntimeError(f"The network was used: {arguments}")

sys.addaudithook(refuse_network)

import numpy as np
from mne.decoding import CSP
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import CrossSessionEvaluation
from moabb.paradigms import LeftRightImagery
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

from rtclean import EpochCleaner

names = ["C3", "Cz", "C4"]
data = FakeDataset(["left_hand", "right_hand"], 2, 1, 1, channels=names, duration=30, n_events=8, seed=0)
pipeline = make_pipeline(EpochCleaner(128, names, "uV"), CSP(2), LinearDiscriminantAnalysis())
evaluation = CrossSessionEvaluation(paradigm=LeftRightImagery(), datasets=[data], hdf5_path="results")
results = evaluation.process({"cleaned": pipeline})
print("scored", np.isfinite(results["score"]).sum())
"""


def test_the_page_s_code_runs(tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/mne.md").read_text("utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    names = {}
    with mne.use_log_level("error"):
        imagery_run().to_raw().export("session.edf")
        exec("\n".join(blocks), names)
        assert len(names["cleaned_epochs"].get_data()) == 12
    assert names["scores"].mean() > 0.8
    assert (tmp_path / "session-clean_raw.fif").exists()


def test_it_runs_in_a_moabb_evaluation(tmp_path):
    """In a process of its own, since MOABB changes MNE's settings and makes folders in the user's home."""
    if not find_spec("moabb"):
        pytest.skip("MOABB is not installed")
    homes = ("HOME", "USERPROFILE", "_MNE_FAKE_HOME_DIR", "MNE_DATA", "TMPDIR", "TEMP", "MPLCONFIGDIR")
    env = os.environ | dict.fromkeys(homes, str(tmp_path)) | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(
        [sys.executable, "-c", MOABB], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert "scored 2" in ended.stdout, ended.stderr
    assert "By their size" not in ended.stderr
