"""Columns are told from EEG by their values, when names and types say little."""

import numpy as np
import pytest

from rtclean.channels.names import Channel
from rtclean.channels.roles import ChannelSettings, map_channels, relabelled
from tests.channels.sources import ELECTRODES, OTHERS, Source

CAP = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()  # noqa: SIM905
ODD = "alpha beta gamma delta Motor Temp_L nose ear brow chin cheek neck crown nape".split()  # noqa: SIM905
# What a stream is judged on, and a file.
SPELLS = [(250, 0.5), (500, 3.0)]


def mapped(source, parts, names=None, kind="", unit="", **settings):
    data = np.hstack(parts)
    names = [*(names or ()), *[""] * data.shape[1]][: data.shape[1]]
    channels = [Channel(name, kind, unit) for name in names]
    return map_channels(channels, ChannelSettings(**settings), data, source.sfreq)


@pytest.mark.parametrize("kind", OTHERS)
def test_no_other_column_is_taken_for_eeg(kind):
    for (sfreq, seconds), names in zip(SPELLS, ([], CAP[:8]), strict=True):
        s = Source(sfreq, seconds)
        eeg, other = s.eeg(), OTHERS[kind](s)
        assert mapped(s, [eeg, other], names).signal == list(range(8))
    assert mapped(s, [other, eeg + 2e4]).signal == list(range(other.shape[1], other.shape[1] + 8))


@pytest.mark.parametrize("kind", ELECTRODES)
def test_no_electrode_is_lost_and_its_unit_is_told(kind):
    for (sfreq, seconds), names, tail in zip(SPELLS, ([], ODD), ("a whole tail", "labels"), strict=True):
        s = Source(sfreq, seconds)
        eeg = ELECTRODES[kind](s)
        for layout in mapped(s, [eeg], names), mapped(s, [eeg, OTHERS[tail](s)], names[: eeg.shape[1]]):
            assert layout.signal == list(range(eeg.shape[1]))
            assert layout.factors[0] == {"volts": 1e6, "millivolts": 1e3}.get(kind, 1)
            assert layout.warnings == ()


@pytest.mark.parametrize("level", [0, 750_000])
def test_a_cap_that_is_not_on_yet_is_still_the_eeg(level):
    s = Source(250, 0.5)
    layout = mapped(s, [s.constant(*[level] * 8), OTHERS["a whole tail"](s)])
    assert (layout.signal, layout.sized, layout.counter) == (list(range(8)), False, 15)


def test_one_line_says_what_was_left_out_and_why():
    s = Source()
    names = [*CAP[:8], "x", "y", "z", "seq", "ECG", "cue"]
    notes = mapped(s, [s.eeg(), s.motion()[:, :3], s.i, s.eeg(1), s.pulses()], names).notes
    assert (
        "Not EEG, so never cleaned: x, y, z (motion sensor); seq (counts samples or time); ECG (by name); "
        "cue (changes only in steps). --triggers takes a column's steps as markers."
    ) in notes
    assert not any("weak" in note for note in notes)


def test_weak_evidence_is_owned_up_to_and_a_flag_overrides_it():
    s = Source()
    parts = [s.eeg(7), s.constant(0, 86.7)]
    said = " ".join(mapped(s, parts).notes)
    assert "weak for Ch9; --eeg" in said and "weak evidence: Ch8 (constant). --eeg or --ignore" in said
    assert mapped(s, parts, eeg="Ch2,Ch9").ch_names == ("Ch2", "Ch9")
    assert "Ch8" not in mapped(s, parts, ignore="Ch8").ch_names


def test_the_type_eeg_holds_unless_everything_has_it():
    s = Source()
    assert len(mapped(s, [s.eeg(), s.constant(5)], kind="EEG").signal) == 9
    lone = mapped(s, [s.eeg(), s.t], kind="EEG")
    assert len(lone.signal) == 9 and any("Ch9 (counts samples or time)" in note for note in lone.notes)
    assert len(mapped(s, [s.eeg(), OTHERS["a whole tail"](s)], kind="EEG", unit="uV").signal) == 8
    assert len(mapped(s, [s.eeg(), s.i, s.constant(5)], [*CAP[:8], "seq", "x"], kind="EEG").signal) == 8


@pytest.mark.parametrize("name", ["", "Oz", "EOG"])
def test_a_column_that_counts_samples_is_no_electrode_unless_a_setting_says_so(name):
    s = Source()
    parts, names = [s.eeg(), s.i], [*CAP[:8], name]
    layout = mapped(s, parts, names, "EEG")
    assert (layout.signal, layout.counter) == (list(range(8)), 8)
    assert len(mapped(s, parts, names, "EEG", refs=name or "Ch9").signal) == 9
    assert mapped(s, [s.i] * 3, CAP).signal == [0, 1, 2]  # a test pattern


def test_a_unit_or_type_of_another_kind_decides():
    s = Source()
    described = [
        ("Oz", "EEG", "uV"),
        ("x", "EEG", "deg/s"),
        ("Link Quality", "LinkQuality", ""),
        ("y", "Gaze"),
    ]
    layout = map_channels([Channel(*c) for c in described], sample=s.eeg(4), sfreq=s.sfreq)
    assert layout.ch_names == ("Oz",)


def test_emotivs_book_keeping_is_left_out_with_or_without_values():
    names = [
        "HighBitFlex",
        "SaturationFlag",
        "FwBufferSize",
        "FwClockTime",
        "OrTimestampS",
        "OR_TIME_STAMP_ms",
    ]
    s = Source(128, 0.5)
    parts = [s.eeg(14) + 4200, s.constant(0, 0), s.rng.integers(0, 30, (s.n, 1)), s.t, s.t // 1, s.t * 1000]
    assert mapped(s, parts, CAP + names, "EEG").ch_names == tuple(CAP)
    assert map_channels([Channel(name, "EEG") for name in CAP + names]).ch_names == tuple(CAP)


def test_a_dead_electrode_stays_with_its_family():
    s = Source()
    eeg, contact = s.eeg(5) + 4300, np.hstack((s.held(900 * s.noise(3), 2), s.constant(0, 8)))
    eeg[:, [0, 4]] = 12
    names = [f"{name} {what}" for name in CAP[:5] for what in ("Value", "Contact")]
    layout = mapped(s, [np.stack((eeg, contact), axis=2).reshape(s.n, -1)], names)
    assert layout.ch_names == tuple(names[::2])


def test_a_battery_and_a_flag_do_not_make_up_a_usual_number_of_electrodes():
    s = Source(250, 0.5)
    assert mapped(s, [s.eeg(6), s.constant(87, 1), s.i]).signal == list(range(6))
    assert mapped(s, [s.eeg(3), OTHERS["battery volts"](s)], ["C3", "Cz", "C4", "supply"]).signal == [0, 1, 2]


def test_numbered_inputs_are_not_taken_for_the_ears():
    s = Source()
    assert mapped(s, [s.eeg(4), s.motion()[:, :3]], [*"wxyz", "A0", "A1", "A2"]).ch_names == tuple("wxyz")


def test_a_test_pattern_and_slowly_sampled_eeg_are_kept_whole():
    s = Source()
    assert len(mapped(s, [s.i, s.i + 5, s.constant(7)]).signal) == 3
    assert len(mapped(s, [s.i, s.eeg(3)], CAP[:4]).signal) == 4
    assert mapped(s, [s.held(s.eeg(), 125), s.i, s.pulses()]).signal == list(range(8))


def test_labels_name_the_columns_that_are_eeg_by_their_values():
    s = Source()
    channels = relabelled([Channel("")] * 4, ["C3", "C4"], np.hstack((s.i, s.eeg(2), s.pulses())), s.sfreq)
    assert [channel.name for channel in channels] == ["", "C3", "C4", ""]


@pytest.mark.filterwarnings("error")
def test_wild_values_upset_nothing():
    s = Source(250, 0.3)
    for _ in range(25):
        data = np.hstack((s.eeg(2), s.motion(), s.i)) * 10.0 ** s.rng.choice([0, 0, -300, 25, 300], 9)
        data[s.rng.random(data.shape) < s.rng.choice([0.01, 0.9])] = s.rng.choice([np.nan, np.inf, 0])
        assert mapped(s, [data]).signal


def test_no_real_recording_loses_a_channel_without_its_names(shared_data):
    for folder in sorted({path.parent for path in shared_data.rglob("*.npz")}):
        for path in sorted(folder.glob("*.npz"))[::20]:
            with np.load(path) as file:
                data, sfreq = file["data"], float(file["sfreq"])
            data = data.reshape(-1, data.shape[-1])[: round(sfreq / 2)].astype(float)
            assert set(map_channels([Channel("")] * data.shape[1], None, data, sfreq).roles) == {"eeg"}, path
