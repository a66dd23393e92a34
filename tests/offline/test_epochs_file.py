"""`rtclean clean` on a file of epochs."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from rtclean import EpochCleaner
from rtclean.io.epochs import holds_epochs
from rtclean.offline.batch import plan
from rtclean.offline.clean_file import Job, clean_file
from rtclean.settings import load_settings
from tests.helpers import EEG, clenching, rms

DATA, TRUTH, _ = clenching(seconds=12, sfreq=128, n_refs=1, first=0.5)
DIRTY, CALM = (x.reshape(6, 256, -1).transpose(0, 2, 1) for x in (DATA, TRUTH))


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


@pytest.fixture
def source(tmp_path):
    info = mne.create_info([*EEG, "HEOG"], 128, ["eeg"] * 8 + ["eog"]).set_montage("easycap-M1")
    info["bads"] = ["O2"]
    events = np.array([[1000 * i, 0, 1 + i % 2] for i in range(6)])
    metadata = pd.DataFrame({"trial": range(6)})
    epochs = mne.EpochsArray(1e-6 * DIRTY, info, events, -0.5, {"left": 1, "right": 2}, metadata=metadata)
    epochs.set_eeg_reference(projection=True).save(tmp_path / "trials.fif")
    return tmp_path / "trials.fif"


def test_epochs_are_cleaned_and_keep_what_describes_them(source, tmp_path):
    (job,) = plan([str(source)], str(tmp_path / "out"), None)
    outcome = clean_file(job, load_settings(), False)
    assert (outcome.error, job.target.name) == (None, "trials-clean-epo.fif")
    old, new = (mne.read_epochs(path, proj=False) for path in (source, job.target))
    assert rms(1e6 * new.get_data()[:, :7] - CALM[:, :7]) < 0.2 * rms(DIRTY[:, :7] - CALM[:, :7])
    np.testing.assert_allclose(new.get_data(), EpochCleaner(128, old.ch_names).fit_transform(old), atol=1e-10)
    np.testing.assert_array_equal(new.events, old.events)
    assert (new.event_id, new.tmin, new.info["bads"], new.proj) == (old.event_id, -0.5, ["O2"], False)
    assert new.metadata.equals(old.metadata)
    assert new.info["dig"] == old.info["dig"]
    assert '"method":"wiener-net"' in new.info["description"]


def test_an_eeglab_set_of_epochs_is_cleaned(tmp_path):
    events = [("left", 1.0 + 256 * i, i + 1) for i in range(6)]
    content = {
        "data": DIRTY.transpose(1, 2, 0),
        "chanlocs": np.rec.fromarrays([[*EEG, "VEOG"]], names="labels"),
        "event": np.rec.fromrecords(events, names="type,latency,epoch"),
        "epoch": np.rec.fromrecords(
            [(epoch, text, 0) for text, _, epoch in events], names="event,eventtype,eventlatency"
        ),
    }
    sizes = {"nbchan": 9, "pnts": 256, "trials": 6, "srate": 128, "xmin": 0.0, "xmax": 255 / 128}
    savemat(tmp_path / "trials.set", content | sizes, appendmat=False)
    job = Job(str(tmp_path / "trials.set"), tmp_path / "out-epo.fif")
    assert clean_file(job, load_settings(), False).error is None
    new = 1e6 * mne.read_epochs(job.target).get_data()
    assert rms(new[:, :8] - CALM) < 0.2 * rms(DIRTY[:, :8] - CALM)
    np.testing.assert_allclose(new[:, 8], DIRTY[:, 8], rtol=1e-5)


def test_what_epochs_cannot_have_is_refused(source, tmp_path):
    for target, as_live, message in [("out.csv", False, "only FIF"), ("out.fif", True, "--as-live")]:
        assert (
            message in clean_file(Job(str(source), tmp_path / target, as_live), load_settings(), False).error
        )
    mne.io.RawArray(DATA.T, mne.create_info(9, 128)).save(tmp_path / "continuous-epo.fif")
    assert not holds_epochs(tmp_path / "continuous-epo.fif")
    assert not list(tmp_path.glob("out*"))
