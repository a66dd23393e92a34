"""The decoder file, and the source that it is used on."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.settings import pipeline_settings
from rtclean.errors import UserError
from tests.decoding.signals import MOTOR, SFREQ, imagery, imagery_run

# Written out by hand, so that a change which would misread users' files fails here.
VERSION_1 = {
    "format": "rtclean-decoder",
    "version": 1,
    "sfreq": 128.0,
    "channels": ["C3", "C4"],
    "labels": ["left", "right"],
    "settings": {"kind": "imagery", "features": "variance", "classifier": "lda", "window": 1, "start": 0.5},
    "transforms": {"centre": [5, 5], "scale": [2, 2]},
    "classifier": {"weights": [[1, 0], [0, 1]], "bias": [0, 0]},
}


@pytest.fixture(scope="module")
def calibration():
    return Calibration.fit(collect([imagery_run()], pipeline_settings("imagery")))


def load(folder, stored):
    (folder / "c.json").write_text(json.dumps(stored))
    return Calibration.load(folder / "c.json")


def test_version_1_keeps_its_meaning(tmp_path):
    wave = np.sqrt(2) * np.sin(2 * np.pi * 16 * np.arange(128) / 128)
    scores = CalibratedDecoder(128, ["C3", "C4"], load(tmp_path, VERSION_1)).scores(np.outer(wave, [8, 6]))
    assert scores == pytest.approx([0.724, 0.276], abs=0.002)  # softmax of (3, 1) / 2, less the taper


def test_a_file_saved_again_by_a_windows_editor_still_loads(tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "c.json").write_text(json.dumps(VERSION_1, indent=1), encoding)
        assert Calibration.load(tmp_path / "c.json").labels == ("left", "right")


def test_channels_are_found_by_name_in_any_order_and_spelling(calibration):
    x = imagery("left")
    names = ["Fp1", *(f"EEG.{name.lower()}" for name in reversed(MOTOR))]
    moved = CalibratedDecoder(SFREQ, names, calibration).scores(np.column_stack((x[:, 0] * 9, x[:, ::-1])))
    assert np.log(moved) == pytest.approx(np.log(CalibratedDecoder(SFREQ, MOTOR, calibration).scores(x)))


def test_another_montage_or_rate_is_refused(calibration):
    with pytest.raises(UserError, match=r"lacks: F3, Pz\. The source has C3, Cz, C4"):
        CalibratedDecoder(SFREQ, ["C3", "Cz", "C4"], calibration)
    with pytest.raises(UserError, match="made at 128 Hz and the source runs at 256 Hz"):
        CalibratedDecoder(256, MOTOR, calibration)


@pytest.mark.parametrize("dead", [0.0, np.nan, np.inf, 1e-8 * np.exp(-np.arange(256) / 50)], ids=range(4))
def test_a_dead_channel_whose_cost_is_unknown_is_named_and_gives_no_decision(calibration, dead):
    x = imagery("left")
    x[:, MOTOR.index("C3")] = dead
    decoder = CalibratedDecoder(SFREQ, MOTOR, calibration)
    assert not decoder.scores(x).any() and decoder.trouble(x).startswith(
        "C3 is flat or missing. Every decision"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "version 4, and this rtclean reads up to version 3"),
        ({"format": "rtclean-ica"}, "not a decoder's calibration"),
        ({"labels": ["a", "b", "c"]}, "damaged .*one score for each label"),
        ({"dead_channels": {"usual": {}, "chance": 50, "intact": 90, "without": [9, 9]}}, "damaged"),
        ({"labels": ["a", "a"]}, "damaged .*labels"),
        ({"transforms": {"centre": [5, 5]}}, "damaged .*'scale' is missing"),
        ({"transforms": {"centre": [5, 5], "scale": [0, 0]}}, "damaged"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    with pytest.raises(UserError, match=message):
        load(tmp_path, VERSION_1 | change)


@pytest.mark.parametrize("content", [b"", b"\x80\x04pickle", b'{"format": "rtclean-dec', b"{\xff\xfe", None])
def test_other_files_are_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "c.json").write_bytes(content)
    with pytest.raises(UserError, match=r"c\.json"):
        Calibration.load(tmp_path / "c.json")


JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


@pytest.mark.parametrize("key", [*list(VERSION_1)[2:], "cleaning", "dead_channels", "flash_markers"])
@given(value=JSON)
def test_any_value_is_refused_or_gives_a_working_decoder(tmp_path, key, value):
    try:
        loaded = load(tmp_path, VERSION_1 | {key: value})
    except UserError:
        return
    decoder = CalibratedDecoder(loaded.sfreq, loaded.channels, loaded)
    window = np.random.default_rng(1).normal(0, 10, (decoder.size, len(loaded.channels)))
    assert decoder.scores(window).sum() == pytest.approx(1)
