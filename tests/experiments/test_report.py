"""`rtclean report`: folders that were cut off, long sessions, groups and BIDS."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.cli.report import conclude
from rtclean.decoding.trials import cues
from rtclean.experiments import signal_scores
from rtclean.experiments.bids import labels_of
from rtclean.experiments.disk_array import DiskArray
from rtclean.experiments.group import Condition
from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.experiments.recorded import read_session
from rtclean.experiments.results import SessionAnalysis
from rtclean.io.xdf import read_xdf
from rtclean.signal import Signal
from tests.decoding.running import said
from tests.evaluation.layout import assert_nothing_is_lost, skip_drawing
from tests.experiments.lab import click_start, session, shortened
from tests.experiments.made_up import HOST, perform, timed, write_folder


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    skip_drawing(monkeypatch)


def rebuilt(folder):
    assert run_command(["report", str(folder)]) == 0
    result = json.loads((folder / "result.json").read_text("utf-8"), parse_constant=pytest.fail)
    return result, (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def flicker_session(tmp_path_factory):
    protocol = load_protocol(shortened("ssvep", tmp_path_factory.mktemp("ssvep"), {"trials": 4, "rest": 2}))
    trials, signal = perform(protocol, 1)

    def write(folder, choices, **more):
        """Four trials. `choices` has a 1 for each that was right, and an x for one that was spoilt."""
        for trial, outcome in zip(trials, choices, strict=True):
            trial.choice = trial.cue if outcome == "1" else "none"
            trial.spoilt = "The operator asked for it again." if outcome == "x" else ""
        return trials, write_folder(folder, protocol, trials, signal.pick(["O1", "Oz", "O2", "Cz"]), **more)

    return write


@pytest.mark.parametrize(
    ("name", "count"),
    [("imagery", 0), ("imagery", 1), ("cursor", 3), ("speller-free", 1), ("sounds", 3), ("clench", 3)],
)
def test_a_session_that_is_ended_early_still_gets_its_report(name, count, tmp_path):
    protocol = load_protocol(PACKAGED[name], seed=0)
    for table in [*protocol.blocks, *protocol.cues()]:
        if table in protocol.blocks and table.task == "speller":
            table.rounds = 2
        else:
            table.length = 4
    trials, signal = perform(protocol, 1, count)
    signal = signal.pick(["Oz", "C3", "C4"])
    write_folder(tmp_path / "s", protocol, trials, signal, markers=[(6.3, "rest"), (6.4, "left")])
    for read, shown in zip(read_session(tmp_path / "s").trials, trials, strict=True):
        assert (read.markers(), read.span) == (shown.markers(), shown.span)
        assert read.seconds == pytest.approx(shown.seconds)
    result, page = rebuilt(tmp_path / "s")
    assert len(result["trials"]) == count and not result["complete"]
    if count == 1 and protocol.kind:
        assert result["accuracy"] is None and "No calibration" in result["warnings"][0]
    assert f"{count} of " in page and "<b>" not in page
    assert ("share of time cleaned was not measured" in page) == (count == 0)
    assert "– Hz" not in page and ("wrong by at most" in page) == (count > 0)
    assert ("Clenched" in page) == (name == "clench")


def test_a_recording_that_is_cut_anywhere_keeps_the_trials_that_it_holds(tmp_path, flicker_session):
    folder = tmp_path / "s"
    trials, sizes = flicker_session(folder, "1111")
    whole = (folder / "recording.xdf").read_bytes()
    # In the warm-up, in the first task, in the rest after it (before its last entry), and in the fourth task.
    for second, n_begun, n_kept in ((2, 0, 0), (7, 1, 0), (9, 1, 1), (25, 4, 3)):
        (folder / "recording.xdf").write_bytes(whole[: sizes[second] + 20])
        (folder / "result.json").write_bytes(b"")
        result, _ = rebuilt(folder)
        kept = [trial for trial in result["trials"] if not trial["spoilt"]]
        assert len(result["trials"]) == n_begun and "cut off" in result["ended"] and not result["complete"]
        assert [trial["choice"] for trial in kept] == [trial.cue for trial in trials[:n_kept]]
    (folder / "recording.xdf").write_bytes(whole[:300])
    assert run_command(["report", str(folder)]) == 2


def test_a_session_that_is_killed_is_scored_from_its_recording(page, tmp_path):
    protocol = shortened("ssvep", tmp_path, {"length": 1.5}, decoder={"kind": "ssvep", "window": 1.0})
    with session(page, tmp_path, protocol, "sim", "--method", "median") as lab:
        click_start(page)
        decided = [said(lab.process, r"Cue (\d+): decided (\w+)").groups() for _ in range(2)]
        lab.process.kill()
        lab.process.wait()
    assert not (lab.folder / "result.json").exists()
    result, _ = rebuilt(lab.folder)
    # The last moment may be lost.
    assert next((t["cue"], t["choice"]) for t in result["trials"] if t["choice"]) == decided[0]
    assert "cut off" in result["ended"] and result["simulated"] and result["electrodes"]
    assert result["timing"]["contrast"] == 1 and result["timing"]["clock_error_bound_ms"] > 0
    assert_nothing_is_lost(page.context.browser, lab.folder / "report.html")


def test_the_headline_says_if_guessing_could_give_the_result(tmp_path, capsys, flicker_session):
    flicker_session(tmp_path / "luck", "1010", note="<i>sneezed")
    result, page = rebuilt(tmp_path / "luck")
    assert result["accuracy"] == 50 and result["beats_guessing"] is False
    for text in (capsys.readouterr().out, page):
        assert "Accuracy 50.0% (chance 25.0%; raw 100.0%), which guessing could give" in text
    assert result["trials"][0]["onset_s"] == 5 and ">5.0<" in page  # as the figures count
    assert "&lt;i&gt;sneezed" in page and "Clenched" not in page
    # The journal adds no marker, and no path.
    assert all("{" not in text for _, text in read_xdf(tmp_path / "luck/recording.xdf", "1", None).markers)
    assert b"/home/" not in (tmp_path / "luck/recording.xdf").read_bytes()


def test_a_moved_folder_gets_the_same_result_and_its_calibration_back(tmp_path):
    protocol = load_protocol(shortened("imagery", tmp_path, None, {"trials": 8}))
    next(protocol.cues()).sound = str(tmp_path / "gone.wav")
    write_folder(tmp_path / "a", protocol, *perform(protocol, 1))
    conclude(tmp_path / "a")
    (tmp_path / "b").mkdir()
    for name in ("recording.xdf", "protocol.toml"):
        shutil.copy(tmp_path / "a" / name, tmp_path / "b")
    (tmp_path / "b/calibration.json").write_text('{"format": "rtclean-dec')
    rebuilt(tmp_path / "b")
    for name in ("result.json", "report.html", "calibration.json"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_an_earlier_releases_wrong_chance_of_a_speller_beside_flickers_is_corrected(tmp_path, monkeypatch):
    path = shortened(
        "speller", tmp_path, {"rounds": 3, "trials": 2}, {"rounds": 1, "trials": 2}, freqs=[7, 9]
    )
    with path.open("a") as file:
        file.write('[[blocks]]\ntask = "flicker"\ninstruction = ""\nlength = 1\n')
    protocol = load_protocol(path)
    write_folder(tmp_path / "s", protocol, *perform(protocol, 1))
    right, _ = rebuilt(tmp_path / "s")
    wrong = right | {"chance": 50} | {name: right[name] | {"chance": 50} for name in ("raw", "cleaned")}
    (tmp_path / "s/result.json").write_text(json.dumps(wrong))
    monkeypatch.setattr("rtclean.experiments.recorded.ROLE", "unknown")  # 0.2.0 kept no journal
    new, _ = rebuilt(tmp_path / "s")
    assert [new["chance"], new["raw"]["chance"], new["cleaned"]["chance"]] == pytest.approx([100 / 36] * 3)
    assert new["cleaned"]["choices"] == right["cleaned"]["choices"]


def test_a_long_session_is_scored_whole_but_is_never_in_memory(tmp_path, monkeypatch):
    protocol = load_protocol(PACKAGED["artifacts"], seed=0)
    trials = timed(protocol)
    stamps = np.arange(128 * round(trials[-1].onsets[-1] + 2)) / 128
    data = np.random.default_rng(0).normal(0, 10, (len(stamps), 3))
    for trial in trials:
        if trial.cue != "rest":
            data[(trial.span[0] < stamps) & (stamps < trial.span[1]) & (stamps % 3 < 1)] *= 10
    signal = Signal(data, 128, ("C3", "Cz", "C4"), timestamps=stamps)
    write_folder(tmp_path / "s", protocol, trials, signal)
    whole = SessionAnalysis(read_session(tmp_path / "s")).result["raw"]

    def read(self, index, read=DiskArray.__getitem__):
        rows = read(self, index)
        assert len(rows) < len(data) / 2
        return rows

    monkeypatch.setattr(signal_scores, "MAX_VALUES", data.size // 4)
    monkeypatch.setattr(DiskArray, "__getitem__", read)
    in_parts = SessionAnalysis(read_session(tmp_path / "s")).result["raw"]
    assert in_parts["power_ratio"] == pytest.approx(whole["power_ratio"], rel=0.1)
    assert len(whole["log_power_by_kind"]) == 12
    assert in_parts["log_power_by_kind"].keys() == whole["log_power_by_kind"].keys()
    for kind, powers in whole["log_power_by_kind"].items():
        assert in_parts["log_power_by_kind"][kind] == pytest.approx(powers, abs=0.1)


def test_a_group_has_each_person_once_and_a_bad_folder_costs_no_other(
    tmp_path, monkeypatch, capsys, browser, flicker_session
):
    monkeypatch.chdir(tmp_path)
    for name, choices in (("sub-01/a", "1111"), ("sub-01/b", "1010"), ("=<b>", "1000")):
        flicker_session(tmp_path / name, choices)
    (tmp_path / "empty").mkdir()
    assert run_command(["report", "empty", "sub-01/[ab]", "=<b>", "sub-01/a/", "-o", "group.html"]) == 2
    printed = capsys.readouterr()
    assert "empty: There is no recording.xdf" in printed.err
    assert "in 2 people, the accuracy in percent was 100.0 raw and 50.0 cleaned" in printed.out
    rows = list(csv.DictReader((tmp_path / "group.csv").read_text("utf-8").splitlines()))
    assert [row["cleaned_accuracy"] for row in rows] == ["", "100.0", "50.0", "25.0"]
    assert [row["person"] for row in rows] == ["empty", "sub-01", "sub-01", "'=<b>"] and rows[0]["problem"]
    page = (tmp_path / "group.html").read_text("utf-8")
    assert "3 sessions of 2 people" in page and "<b>" not in page and "The 3 EEG recordings were" in page
    assert_nothing_is_lost(browser, tmp_path / "group.html")
    for taken in ("group.html", "sub-01/a/report.html"):
        flags = ["--overwrite"] if "/" in taken else []
        assert run_command(["report", "sub-01/a", "-o", taken, *flags]) == 2


def test_people_whose_scores_change_alike_give_no_interval():
    rows = [{"person": name, "raw_accuracy": 50, "cleaned_accuracy": 75} for name in "ab"]
    assert "+25.0 (the same for each person, so no interval)" in Condition("ssvep", rows).finding()


def test_bids_has_the_signal_and_its_events_and_no_names(tmp_path, flicker_session):
    import mne_bids

    others = [(6.0, f"{HOST} came in"), (7.0, "42")]
    trials, _ = flicker_session(tmp_path / "anna", "1x11", markers=others, note="Anna sneezed")
    protocol = load_protocol(shortened("imagery", tmp_path, None, {"trials": 4}, title="Anna's pilot"))
    next(protocol.cues()).sound = "/home/anna/anna.wav"
    sounding, signal = perform(protocol, 1)
    with_gap = np.r_[:200, 300 : len(signal.data)]
    signal = replace(signal, data=signal.data[with_gap], timestamps=signal.timestamps[with_gap])
    write_folder(tmp_path / "sub-anna", protocol, sounding, signal)
    root = tmp_path / "bids"
    arguments = ["report", str(tmp_path / "anna"), str(tmp_path / "sub-anna"), "--bids", str(root)]
    assert run_command(arguments) == 0
    for file in root.rglob("*"):
        assert b"anna" not in (str(file.relative_to(root)).encode()).lower()
        assert file.is_dir() or (b"anna" not in file.read_bytes().lower())

    first, second = sorted(mne_bids.find_matching_paths(root, extensions=".vhdr"), key=str)
    assert (first.subject, first.task, second.subject, second.task) == ("01", "ssvep", "02", "imagery")
    raw = mne_bids.read_raw_bids(first, verbose="error")
    recorded = read_xdf(tmp_path / "anna/recording.xdf", "1", None).read()
    np.testing.assert_allclose(1e6 * raw.get_data().T, recorded, atol=1e-3)
    events = {event["description"]: event for event in raw.annotations}
    assert "42" in events and trials[1].cue not in events and "rtclean:spoilt" in events
    for trial in (trials[0], *trials[2:]):
        assert events[trial.cue]["onset"] == pytest.approx(trial.span[0], abs=1 / 256)
        assert events[trial.cue]["duration"] == pytest.approx(4)
    texts = set(mne_bids.read_raw_bids(second, verbose="error").annotations.description)
    assert {"BAD boundary", "rtclean:sound file 1"} <= texts
    kept = {text for _, text in cues([(0, text) for text in raw.annotations.description])}
    assert kept == {"rest", "42", *(trial.cue for trial in trials if not trial.spoilt)}
    assert (
        run_command(["clean", str(root), "-o", str(tmp_path / "out"), "--method", "median", "--jobs", "1"])
        == 0
    )
    assert run_command(arguments) == 2


def test_a_persons_number_is_kept_only_if_everybody_has_their_own(tmp_path):
    def labels(*names):
        return ["_".join(found) for found in labels_of([tmp_path / name for name in names]).values()]

    assert labels("subject-7", "P12-anna") == ["sub-07", "sub-12"]
    assert labels("subject-7", "sub-07") == labels("subject-7", "ben") == ["sub-01", "sub-02"]
    assert labels("sub-3/x", "sub-4", "sub-3/y") == ["sub-03_ses-1", "sub-04_ses-1", "sub-03_ses-2"]
