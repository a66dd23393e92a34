from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.cli import run_command
from rtclean.io import load_signal
from rtclean.service.check import check_recording
from rtclean.service.monitoring.electrodes import ElectrodeCheck, cap_advice, map_places
from rtclean.sources.simulation.subject import SimulatedSubject
from tests.helpers import EEG, clenching

FAULTS = {
    "zero": ("flat", lambda x, t, white: 0 * x),
    "stuck at its offset": ("flat", lambda x, t, white: 0 * x + 4200),
    "not a number": ("flat", lambda x, t, white: np.nan * x),
    "shorted": ("flat", lambda x, t, white: 0.1 * white),
    "dead half the time": ("flat", lambda x, t, white: np.where(t > 3.5, x, 0)),
    "at the rail": ("railed", lambda x, t, white: 0 * x - 187_500),
    "at a low rail": ("railed", lambda x, t, white: 0 * x + 8400),
    "from rail to rail": ("railed", lambda x, t, white: np.clip(3000 * np.sin(5 * t), -1000, 1000) + 4200),
    "50 Hz": ("hum", lambda x, t, white: x + 150 * np.sin(2 * np.pi * 49.9 * t)),
    "60 Hz": ("hum", lambda x, t, white: x + 800 * np.sin(2 * np.pi * 60 * t)),
    "hiss": ("noisy", lambda x, t, white: x + 100 * white),
    "wandering": ("noisy", lambda x, t, white: x + 300 * np.sin(2 * np.pi * 2.3 * t)),
    "too large": ("noisy", lambda x, t, white: 8 * x),
    "popping": ("noisy", lambda x, t, white: x + 1000 * (t // 1.5 % 2)),
}


def signal(sfreq=256, seconds=7):
    """With a clench in every third second."""
    data = clenching(seconds, sfreq, 8, 0, first=1)[0] + 4200
    return data, np.arange(len(data)) / sfreq, np.random.default_rng(1).standard_normal(len(data))


def judge(data, sfreq=256, names=EEG, refs=()):
    return check_recording([data], ElectrodeCheck(sfreq, names, refs))


def faults(*arguments):
    return {name: found.verdict for name, found in judge(*arguments).items() if found.verdict != "ok"}


@pytest.mark.parametrize("sfreq", [128, 250, 1000.5])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_on_its_own_channel_alone(fault, sfreq):
    (data, t, white), (verdict, spoil) = signal(sfreq), FAULTS[fault]
    data[:, 2] = spoil(data[:, 2], t, white)
    assert faults(data, sfreq) == {"C3": verdict}


@pytest.mark.parametrize("apart", [0, 1])
def test_a_bridge_names_both_ends_and_two_dead_channels_are_no_bridge(apart):
    data, _, white = signal()
    data[:, 4], data[:, 5:7] = data[:, 3] + 900 + apart * white, 0
    assert faults(data) == {"Cz": "bridged", "C4": "bridged", "O1": "flat", "Oz": "flat"}
    assert judge(data)["C4"].bridged_to == "Cz"


def test_a_bridge_near_its_limit_is_steady_and_ends_when_it_is_wiped_off():
    data, t, white = signal(seconds=60)
    apart = np.where(t < 50, 2.6 + np.sin(2 * np.pi * t / 16), 12)  # µV, to and fro across the limit
    data[:, 4] = data[:, 3] + apart * white
    check, verdicts = ElectrodeCheck(256, EEG), []
    for second in np.split(data, 60):
        check.add(second)
        verdicts += [check.verdicts["C4"].verdict] if check.verdicts else []
    assert [verdict for verdict, _ in groupby(verdicts)][1:] == ["bridged", "ok"]


@pytest.mark.parametrize(("n_channels", "n_pairs", "status"), [(64, 4, 0), (64, 9, 1), (16, 1, 1)])
def test_a_few_bridges_fail_the_check_only_on_a_small_cap(tmp_path, capsys, n_channels, n_pairs, status):
    data = clenching(7, 128, n_channels, 0, first=9)[0]
    data[:, :n_pairs] = data[:, -n_pairs:]
    np.savez(tmp_path / "cap", data=data, sfreq=128, ch_names=[f"E{i}" for i in range(n_channels)])
    assert run_command(["check", str(tmp_path / "cap.npz")]) == status
    assert capsys.readouterr().out.count("bridged to") == 2 * n_pairs


@pytest.mark.parametrize("names", [EEG, [f"Ch{i}" for i in range(8)]])
def test_blinks_alpha_coarse_steps_and_a_little_hum_are_no_faults(names):
    data, t, _ = signal()
    data += 300 * np.exp(-(((t % 1 - 0.5) / 0.08) ** 2))[:, None] * [1, 1, 0.2, 0.2, 0.2, 0, 0, 0]
    data[:, 5:] += 70 * np.sin(2 * np.pi * 10 * t)[:, None]
    data[:, 3] += 30 * np.sin(2 * np.pi * 50 * t)
    assert faults(8 * np.round(data / 8), 256, names) == {}


def test_the_simulated_person_and_their_references_are_ok():
    person = SimulatedSubject(256, 16, 5)
    names = [channel.name for channel in person.channels]
    check = ElectrodeCheck(256, names, names[16:])
    for _ in range(90):
        check.add(person.take(256).data)
        assert {found.verdict for found in check.verdicts.values()} <= {"ok"}
    assert len(check.verdicts) == 21


def test_hum_is_measured_in_microvolts_and_on_the_whole_cap_points_to_the_ground():
    data, t, _ = signal()
    hum = np.sqrt(2) * np.sin(2 * np.pi * 50 * t)[:, None]
    assert [found.hum_uv for found in judge(data + 100 * hum).values()] == pytest.approx([100] * 8, rel=0.03)
    assert not faults(data + 100 * hum) and "ground" in cap_advice(judge(data + 100 * hum))
    assert faults(data + 300 * hum) == dict.fromkeys(EEG, "hum")
    assert "--unit" in cap_advice(judge(data * 1e-6)) and not cap_advice(judge(data))


def test_a_file_shows_a_lasting_fault_and_not_a_passing_one():
    data, _, _ = signal(seconds=70)
    data[-21 * 256 :, 0] = data[:1000, 1] = 0
    assert faults(data) == {"Fp1": "flat"}


@given(st.lists(st.integers(0, 700), min_size=1, max_size=9), st.floats(), st.integers(1, 8))
def test_neither_chunks_nor_wild_values_upset_it(cuts, wild, width):
    data = signal()[0][:, :width]
    data[300:600, 0] = wild
    check = ElectrodeCheck(256, EEG[:width])
    for chunk in np.split(data, np.cumsum(cuts)):
        check.add(chunk)
    assert check.verdicts == judge(data, 256, EEG[:width])
    assert np.isfinite([found[1:6] for found in check.verdicts.values()]).all()


def test_the_map_has_the_nose_up_and_the_left_on_the_left():
    cz, fpz, t7, t3, other = map_places(["Cz", "Fpz", "T7", "T3", "Jaw"])
    assert (cz, fpz, t7, t3, other) == ((0, 0), (0, 0.8), (-0.8, 0), None, None)


@pytest.mark.parametrize("name", ["openbci-v6-jaw-blink.txt", "emotivpro-eyebrows.csv", "muse-lsl.csv"])
def test_real_recordings_with_artifacts_raise_no_alarm(shared_data, name):
    eeg = load_signal(shared_data / "files" / name)
    assert faults(eeg.data, eeg.sfreq, eeg.ch_names, eeg.refs) == {}
