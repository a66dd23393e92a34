"""`read_raw` and `clean_raw`, on Raws as people have them."""

import mne
import numpy as np
import pytest

from rtclean import UserError, clean_raw, read_raw
from rtclean.offline.clean_file import Job, clean_file
from rtclean.settings import load_settings
from tests.helpers import EEG, clenching, rms

DATA, TRUTH, DURING = clenching(seconds=12, n_refs=1, first=4)
OTHERS = {"HEOG": "eog", "STI 014": "stim", "MEG 0111": "mag", "Dial": "misc"}


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def study_raw(meas_date=None, sfreq=256):
    codes = np.zeros(len(DATA))
    codes[[600, 1500]] = 3, 5
    data = np.column_stack([1e-6 * DATA, codes, 1e-14 * DATA[::-1, 0], np.arange(len(DATA)) / 7]).T
    info = mne.create_info([*EEG, *OTHERS], sfreq, ["eeg"] * 8 + list(OTHERS.values()))
    raw = mne.io.RawArray(data, info, first_samp=1000).set_meas_date(meas_date).set_montage("easycap-M1")
    raw.info["bads"] = ["O2"]
    onsets = np.array([384.3, 1024, 1024]) / sfreq
    texts = ["left", "BAD_flat", "BAD_flat"]
    raw.set_annotations(mne.Annotations(onsets, [0.1, 0.1, 0.2], texts, ch_names=[[], ["C3"], ["C4"]]))
    return raw.set_eeg_reference(projection=True)


def users_annotations(raw):
    found = [(a["onset"], a["duration"], a["description"], a.get("ch_names", ())) for a in raw.annotations]
    return [annotation for annotation in found if not annotation[2].startswith("rtclean:")]


def positions(raw):
    return np.array([ch["loc"][:3] for ch in raw.info["chs"][:8]])


@pytest.mark.parametrize("meas_date", [None, 1_600_000_000])
def test_only_the_good_eeg_changes_and_the_input_does_not(meas_date):
    raw = study_raw(meas_date).crop(0.5)
    before = raw.copy()
    new = clean_raw(raw)

    during = DURING[128:]
    error = 1e6 * new.get_data()[:7].T - TRUTH[128:, :7]
    assert rms(error[during]) < 0.25 * rms((DATA[:, :7] - TRUTH[:, :7])[DURING])
    np.testing.assert_array_equal(new.get_data()[7:], raw.get_data()[7:])
    np.testing.assert_array_equal(positions(new), positions(raw))
    assert (new.ch_names, new.get_channel_types()) == (raw.ch_names, raw.get_channel_types())
    assert (new.first_samp, new.info["highpass"], new.info["lowpass"]) == (1128, 0.1, 100)
    for key in ("bads", "meas_date", "projs", "dig"):
        assert new.info[key] == raw.info[key]
    assert users_annotations(new) == users_annotations(raw)
    spans = new.annotations[new.annotations.description == "rtclean:cleaned"]
    assert np.abs(spans.onset - new.first_time - 3.5).min() < 0.1

    np.testing.assert_array_equal(raw.get_data(), before.get_data())
    assert not mne.utils.object_diff(raw.info, before.info)
    assert raw.annotations == before.annotations


@pytest.mark.parametrize("arguments", [{}, {"as_live": True}, {"method": "rls", "refs": ["Fp1"]}])
def test_it_gives_the_samples_of_the_command(tmp_path, arguments):
    mne.concatenate_raws([study_raw().crop(0, 6), study_raw().crop(6)]).save(tmp_path / "in_raw.fif")
    flags = {key: value for key, value in arguments.items() if key != "as_live"}
    job = Job(str(tmp_path / "in_raw.fif"), tmp_path / "out_raw.fif", "as_live" in arguments)
    assert clean_file(job, load_settings(flags=flags), False).error is None
    written, raw = mne.io.read_raw(job.target), mne.io.read_raw(job.source)
    new = clean_raw(raw, **arguments)
    np.testing.assert_allclose(new.get_data(), written.get_data(), rtol=1e-6)
    assert new.info["description"] == written.info["description"]
    assert not raw.preload
    assert "EDGE boundary" in new.annotations.description
    flat = [(round(a[1], 3), a[3]) for a in users_annotations(written) if a[2] == "BAD_flat"]
    assert flat == [(0.1, ("C3",)), (0.2, ("C4",))]


def test_a_rate_that_is_too_high_is_lowered_with_the_montage_and_the_times_kept(tmp_path, caplog):
    study_raw(sfreq=5000).save(tmp_path / "a_raw.fif")
    raw = read_raw(tmp_path / "a_raw.fif")
    assert raw.info["sfreq"] == 5000
    new = clean_raw(raw)
    assert (new.info["sfreq"], new.first_time, new.info["bads"]) == (1000, raw.first_time, ["O2"])
    np.testing.assert_array_equal(positions(new), positions(raw))
    times = {text: onset for onset, _, text, _ in users_annotations(new)}
    assert (times["left"], times["3"]) == pytest.approx((0.277, 0.32))
    assert "1000 Hz" in caplog.text


def test_a_table_is_read_with_types_volts_and_annotations(tmp_path):
    rows = [f"{a},{b},{c},{i % 256},{'left' if i == 300 else ''}" for i, (a, b, c) in enumerate(DATA[:, 6:])]
    (tmp_path / "a.csv").write_text("\n".join(["C3,C4,HEOG,Counter,marker", *rows]))
    raw = read_raw(tmp_path / "a.csv", sfreq=256)
    assert raw.get_channel_types() == ["eeg", "eeg", "eog", "misc"]
    np.testing.assert_allclose(raw.get_data()[:3].T, 1e-6 * DATA[:, 6:])
    assert raw.get_data("Counter")[0, 255] == 255
    assert users_annotations(raw) == [(300 / 256, 0, "left", ())]


def test_a_fif_file_is_read_as_mne_reads_it(tmp_path):
    study_raw().save(tmp_path / "a_raw.fif")
    ours, theirs = read_raw(tmp_path / "a_raw.fif"), mne.io.read_raw(tmp_path / "a_raw.fif")
    np.testing.assert_allclose(ours.get_data(), theirs.get_data())
    np.testing.assert_array_equal(positions(ours), positions(theirs))
    assert (ours.get_channel_types(), ours.first_samp) == (theirs.get_channel_types(), 1000)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(UserError, match=r"read_raw.*EpochCleaner"):
        clean_raw("session.edf")
    with pytest.raises(UserError, match="Unknown channel 'Chin'"):
        clean_raw(study_raw(), refs="Chin")
    with pytest.raises(UserError, match="no such file"):
        read_raw(tmp_path / "missing.edf")
