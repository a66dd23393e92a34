"""`Cleaner`'s arguments, its errors, and what it says about faults."""

from functools import partial

import numpy as np
import pytest

from rtclean import Cleaner, UserError
from rtclean.methods.base import Stage
from rtclean.methods.model_file import packaged_models
from rtclean.signal import Signal
from tests.helpers import EEG, REFS, clenching, rms, stream

DATA, TRUTH, DURING = clenching(seconds=9, first=3)


def test_defaults_and_names():
    cleaner = Cleaner(256, ["Jaw", "C3..", "Fp1", "Oz"], refs=["fp1", "Jaw"])
    assert (cleaner.method, cleaner.out_names) == ("wiener-net", ["C3..", "Oz"])
    assert 0 < cleaner.delay <= 0.064


def test_none_without_prefilter_returns_the_eeg_columns_as_they_are():
    cleaner = Cleaner(256, ["R", "A", "B"], refs="R", method="none", prefilter=False)
    chunk = np.array([[1, 2e5, 3], [4, -5e4, 6]], np.float32)
    np.testing.assert_array_equal(cleaner.process(chunk), chunk[:, 1:])
    assert cleaner.process([]).shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "weiner-net"}, "Did you mean 'wiener-net'.*rls"),
        ({"method": "rls"}, "needs reference channels.*Fp1, Fp2"),
        ({"refs": ["Chin"]}, "Chin.*Fp1, Fp2"),
        ({"refs": EEG}, "no EEG left"),
        ({"model": "missing.onnx"}, "No model file.*cnn-lstm, wiener-net"),
        ({"method": "wiener-net", "model": "cnn-lstm"}, "for the method cnn-lstm"),
        ({"method": "car", "model": "wiener-net"}, "does not use"),
        ({"options": {"wiener-net": {"strenght": 2}}}, "Did you mean 'strength'"),
        ({"options": {"wiener-net": {"delay": 5}}}, "delay = 5"),
        ({"options": {"prefilter": {"low": 200}}}, "low edge"),
        ({"mains": 55}, "50 or 60"),
    ],
)
def test_mistakes_say_what_is_available(arguments, message):
    with pytest.raises(UserError, match=message):
        Cleaner(256, EEG, **arguments)


@pytest.mark.parametrize(("sfreq", "width"), [(0, 8), (float("nan"), 8), (1e9, 8), (256, 0), (256, 5000)])
def test_impossible_sizes_are_refused(sfreq, width):
    with pytest.raises(UserError, match=r"Hz|channels"):
        Cleaner(sfreq, [f"E{i}" for i in range(width)])


def test_a_bad_chunk_is_refused_and_loses_nothing():
    cleaner = Cleaner(256, EEG + REFS, REFS)
    first = cleaner.process(DATA[:1000])
    with pytest.raises(UserError, match="Transpose"):
        cleaner.process(DATA[:50].T)
    with pytest.raises(UserError, match="numbers"):
        cleaner.process([["x"] * 11])
    whole = stream(Cleaner(256, EEG + REFS, REFS), DATA)
    np.testing.assert_allclose(np.vstack([first, stream(cleaner, DATA[1000:])]), whole, atol=1e-6)


def test_a_model_chooses_its_method(tmp_path):
    assert Cleaner(256, EEG + REFS, REFS, model=packaged_models()["cnn-lstm"]).method == "cnn-lstm"
    (tmp_path / "junk.onnx").write_bytes(b"not a network")
    with pytest.raises(UserError, match="cannot be read as an ONNX model"):
        Cleaner(256, EEG, model=tmp_path / "junk.onnx")
    (tmp_path / "mine.json").write_text("{}")
    with pytest.raises(UserError, match="for the method ica"):
        Cleaner(256, EEG, method="wiener-net", model=tmp_path / "mine.json")


def test_a_stage_that_breaks_loses_no_sample(monkeypatch):
    cleaner = Cleaner(256, EEG, method="none")
    out = [cleaner.process(TRUTH[:100])]
    monkeypatch.setattr(Stage, "process", lambda self, x: x * np.nan)
    with pytest.raises(FloatingPointError):
        cleaner.process(TRUTH[100:200])
    monkeypatch.undo()
    out += [cleaner.step(TRUTH[200:300], bypass=True).data, cleaner.process(TRUTH[300:])]
    np.testing.assert_allclose(np.vstack(out), Cleaner(256, EEG, method="none").process(TRUTH))


def test_broken_spans_are_flagged_and_other_channels_carry_on():
    broken = TRUTH.copy()
    broken[500:600, 0], broken[700:900, 1], broken[1000:1300, 2] = np.nan, 187_500, broken[999, 2]
    result = Cleaner(256, EEG, method="none").step(broken)
    assert result.faulty[500:600, 0].all() and result.faulty[700:900, 1].all()
    assert result.faulty[1070:1300, 2].all() and result.faulty.sum() < 100 + 205 + 300
    assert (result.removed[result.faulty] == 1).all() and result.removed[~result.faulty].max() < 1e-6
    assert np.abs(result.data).max() < 3 * np.abs(TRUTH).max()
    np.testing.assert_array_equal(result.data[:, 3:], Cleaner(256, EEG, method="none").process(TRUTH)[:, 3:])


@pytest.mark.parametrize("mains", [50, 60])
@pytest.mark.parametrize("sfreq", [128, 250, 1000])
def test_mains_is_detected_and_the_other_notch_is_lifted(mains, sfreq):
    eeg = clenching(seconds=8, sfreq=sfreq)[1]
    hum = 100 * np.sin(2 * np.pi * mains * np.arange(len(eeg)) / sfreq)[:, None]
    cleaner = Cleaner(sfreq, EEG, method="none")
    out = stream(cleaner, eeg + hum, [37])
    assert cleaner.mains == mains
    told = Cleaner(sfreq, EEG, method="none", mains=mains).process(eeg)
    assert rms((out - told)[5 * sfreq :]) < 0.01 * rms(told)
    assert rms((out - told)[sfreq:]) < 0.3 * rms(told)
    np.testing.assert_allclose(out, Cleaner(sfreq, EEG, method="none").process(eeg + hum), atol=1e-9)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(
    ("sfreq", "mains", "lines"), [(256, 50, [1, 2]), (512, 60, [2]), (1000, 50, [1, 3, 5])]
)
def test_harmonics_of_the_mains_are_notched_once_heard(sfreq, mains, lines, told):
    eeg = clenching(seconds=26, sfreq=sfreq)[1]
    time = np.arange(len(eeg))[:, None] / sfreq
    hum = 50 * np.sin(2 * np.pi * mains * time * lines).sum(axis=1, keepdims=True) * (time > 4)
    make = partial(Cleaner, sfreq, EEG, method="none", mains=mains if told else None)
    out = stream(make(), eeg + hum, [37])
    assert rms((out - make().process(eeg))[12 * sfreq :]) < 0.04 * rms(hum)
    np.testing.assert_allclose(out, make().process(eeg + hum), atol=1e-9)


@pytest.mark.parametrize(("hum", "mains"), [(0, None), (2, 60)])
def test_muscle_does_not_pass_for_hum_and_a_faint_hum_is_found(hum, mains):
    data = clenching(seconds=900, n_eeg=1, n_refs=0, every=2.3, length=0.4 - 0.2 * hum)[0]
    cleaner = Cleaner(256, ["Oz"], method="none")
    cleaner.process(data + hum * np.sin(2 * np.pi * 60 / 256 * np.arange(len(data)))[:, None])
    assert cleaner.mains == mains


@pytest.mark.parametrize("rail", [3000, 187_500])
def test_a_channel_that_starts_railed_comes_back_without_ringing(rail):
    broken = TRUTH.copy()
    broken[:500, 0] = rail
    assert np.abs(Cleaner(256, EEG, method="none").process(broken)).max() < 3 * np.abs(TRUTH).max()


def test_a_gap_with_a_new_offset_does_not_ring():
    cleaner = Cleaner(256, EEG, method="none")
    cleaner.process(TRUTH[:1000])
    assert np.abs(cleaner.step(TRUTH[1500:] + 3000, after_gap=True).data).max() < 3 * np.abs(TRUTH).max()


def test_columns_that_are_named_as_no_eeg_come_back_unchanged(caplog):
    codes = 3.0 * (np.arange(len(DATA)) % 200 == 0)
    data = np.column_stack([codes, DATA[:, :4], DATA[:, 8], DATA[:, 4:8], DATA[:, 9]])
    names = ["STI 014", *EEG[:4], "EOG", *EEG[4:], "Neck"]
    cleaner = Cleaner(256, names, ["Neck"])
    out = stream(cleaner, data, (1, 50, 0, 7))
    assert cleaner.out_names == names[:-1]
    assert "STI 014, EOG" in caplog.text
    np.testing.assert_array_equal(out[:, [0, 5]], data[:, [0, 5]])
    without = stream(Cleaner(256, [*EEG, "Neck"], ["Neck"]), np.delete(data, [0, 5], axis=1))
    np.testing.assert_allclose(np.delete(out, [0, 5], axis=1), without, atol=1e-6)

    with pytest.raises(UserError, match=r"not EEG: EOG.*eeg="):
        Cleaner(256, ["EOG"])
    assert rms(stream(Cleaner(256, ["EOG"], method="none", eeg=["EOG"]), DATA[:, :1] + 1000)) < 100


def test_a_raw_or_epochs_are_sent_to_the_right_function():
    raw = Signal(DATA[:, :8], 256, tuple(EEG)).to_raw()
    for chunk in (raw, np.zeros((5, 8, 256))):
        with pytest.raises(UserError, match=r"clean_raw.*EpochCleaner"):
            Cleaner(256, EEG, method="none").process(chunk)
