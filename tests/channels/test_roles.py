import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.channels.names import Channel, find_channel
from rtclean.channels.roles import ChannelSettings, map_channels, relabelled
from rtclean.channels.units import unit_factor
from rtclean.errors import UserError, validated

NOISE = np.random.default_rng(0).normal(0, 12, (500, 2))


def roles(channels, **settings):
    layout = map_channels(
        [Channel(*c) if isinstance(c, tuple) else Channel(c) for c in channels], ChannelSettings(**settings)
    )
    return " ".join(layout.roles)


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("eeg", "Fp1|C3..|EEG.AF3|EEG Fpz-Cz|T3|A1|M2|Iz|E12|Ch3|7|EXG Channel 0|TP9|FT10|EEG 001|Temporal"),
        ("eeg", "CB1|Nz|EEG T1-REF|E1|FCz-M1|PO9|Left|OL|I1|AFp1|HL1"),
        ("ref", "VEO|HEO|VEOU|HEOL|LOC|EEG ROC-REF|LOC-A2|E1-M2|IO1|LO2|SO1|Left eye|EyeR|POL LOC"),
        ("ref", "Chin|Chin1|chin1-chin2|ChinL|Submental|Masseter_R"),
        ("other", "SaO2|SpO2|Pulse|Pleth|HR|Heart|EEG EKG1-REF|Airflow|Thor|ABDO|Chest|Breathing|Snore|LLeg"),
        ("other", "PHOTIC|PHOTIC-REF|Photodiode|StimTrak|Audio|Erg1|DC01|CM|EEG CM-Pz|DRL|BIP1|BIP24"),
        ("ref", "EMG|emg_jaw|HEOG|vEOG|EOG-left|EOG horizontal|LeftEMG2"),
        (
            "trigger",
            "Status|STI 014|Trigger|TRG|Marker0|Markers|HardwareMarker|EEG.MarkerHardware|Digital IOs",
        ),
        ("other", "Timestamp|time|EEG.Counter|Interpolate|Sample Index|Accel Channel 0|ACC_X|GyroZ|AccX|ECG"),
        (
            "other",
            "Battery Level|Validation Indicator|CQ.AF3|EEG.RawCq|Right AUX|MOT.Q0|Not Used|Package Num",
        ),
    ],
)
def test_a_name_decides_even_when_typed_as_eeg(role, names):
    for name in names.split("|"):
        assert roles(["Oz", (name, "EEG")]) == roles(["Oz", name]) == f"eeg {role}", name


def test_a_reference_has_the_kind_that_its_name_means_and_an_eye_tracker_is_none():
    layout = map_channels(
        [Channel("Oz", unit="uV"), Channel("VEO"), Channel("Chin1"), Channel("EyeL", unit="px")]
    )
    assert layout.kinds == ("EEG", "EOG", "EMG")


def test_some_names_mean_what_their_neighbours_show():
    assert roles(["C3", "E1", "E2"]) == "eeg ref ref"
    assert roles(["Cz", "E1", "E2", "E3", "X1"]) == "eeg eeg eeg eeg eeg"
    assert roles(["P3", "CM", "X1", "X2:EOG"]) == "eeg other other ref"


def test_the_channels_of_a_calibration_are_eeg_unless_a_flag_says_otherwise():
    settings = ChannelSettings(ignore=["HEO"]).fitted_to(["Oz", "veo", "HEO", "CM"])
    layout = map_channels([Channel(name) for name in ("Oz", "VEO", "HEO", "CM", "Chin")], settings)
    assert layout.roles == ("eeg", "eeg", "other", "eeg", "ref")


@pytest.mark.parametrize(
    ("kind", "role"),
    [("EOG", "ref"), ("emg", "ref"), ("stim", "trigger"), ("misc", "other"), ("Accelerometer", "other")],
)
def test_a_type_decides_for_any_other_name(kind, role):
    assert roles(["Oz", ("X1", kind)]) == f"eeg {role}"


def test_settings_override_every_decision():
    names = ["Oz", "Fp1", "EOG", "Right AUX", "Button"]
    assert roles(names, refs="fp1", triggers="Button") == "eeg ref ref other trigger"
    assert roles(names, eeg="EOG,Right AUX") == "other other eeg eeg other"
    assert roles(names, ignore=["EOG", "Button"]) == "eeg eeg other other other"
    assert map_channels([Channel(n) for n in ("EOG", "Oz", "Fp1")], ChannelSettings(refs="Fp1")).refs == (
        "Fp1",
        "EOG",
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"refs": "Fp2"}, "Unknown channel 'Fp2'.*Available: Oz, Fp1"),
        ({"refs": "Oz", "ignore": "oz"}, "both --refs and --ignore"),
        ({"refs": "Oz,Fp1"}, "no EEG channel"),
        ({"unit": "ohm"}, "V, mV, uV or nV"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(UserError, match=words):
        map_channels([Channel("Oz"), Channel("Fp1")], validated(ChannelSettings, settings))


@pytest.mark.parametrize(
    ("factor", "units"),
    [
        (1.0, "microvolts|uV|µV|μV|Microvolt|micro volts|[uV]|-6"),
        (1e3, "mV|millivolts|-3"),
        (1e6, "V|volts|0"),
        (1e-3, "nV"),
        (0.5, "0.5uV|.5 µV|500nV"),
        (None, "|counts|g|a.u.|none|0uV|-2uV|2"),
    ],
)
def test_units_in_every_spelling(factor, units):
    assert {unit_factor(unit) for unit in units.split("|")} == {factor}


@pytest.mark.parametrize("scale", [1, 1e-3, 1e-6])
def test_a_missing_unit_is_told_from_the_size_whatever_the_offset(scale):
    sample = (NOISE + 60_000) * scale
    sample[7] = np.nan
    layout = map_channels([Channel("C3"), Channel("C4")], sample=sample)
    assert layout.microvolts(sample)[:7] == pytest.approx(NOISE[:7] + 60_000)
    assert layout.warnings == ()


def test_a_stated_unit_is_followed_and_warned_of_until_overridden():
    channels = [Channel("C3", "EEG", "V"), Channel("C4", "EEG", "V")]
    assert "implausible" in map_channels(channels, sample=NOISE * 1e-3).warnings[0]
    layout = map_channels(channels, ChannelSettings(unit="mV"), NOISE * 1e-3)
    assert (layout.factors, layout.warnings) == ((1e3, 1e3), ())


def test_labels_are_for_the_electrodes_or_for_every_column():
    channels = [Channel("Counter"), Channel("1", "EEG", "mV"), Channel("2"), Channel("Marker")]
    assert relabelled(channels, ["Oz", "EOG"])[:2] == (channels[0], Channel("Oz", "EEG", "mV"))
    assert [channel.name for channel in relabelled(channels, list("abcd"))] == list("abcd")
    with pytest.raises(UserError, match="3 names for 4 columns, of which 2 are EEG"):
        relabelled(channels, list("abc"))


@given(
    st.lists(st.sampled_from(["", " ", "C3", "C3-2", "C3-3", "Ch1", "Ch2", "Ch2-2"]), min_size=1, max_size=9)
)
def test_names_come_out_unique_and_the_first_of_each_is_kept(names):
    out = map_channels([Channel(name) for name in names]).ch_names
    assert [find_channel(name, out) for name in out] == list(range(len(names)))
    assert all(out[names.index(name)] == name for name in names if name.strip())
