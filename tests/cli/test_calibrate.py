import json
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.cli import run_command
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.live import source_warnings
from tests.decoding.running import unique
from tests.decoding.signals import (
    MOTOR,
    SFREQ,
    VISUAL,
    flicker_run,
    imagery,
    imagery_run,
    marked,
    oddball_run,
    save,
    session,
)
from tests.helpers import EEG, REFS, clenching


@pytest.fixture
def calibrate(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds a.npz, and gives its status and all that it said."""
    monkeypatch.chdir(tmp_path)
    save("a.npz", imagery_run(), MOTOR)

    def calibrate(line):
        return run_command(["calibrate", *line.split()]), "".join(capsys.readouterr())

    return calibrate


def percent(output):
    return float(re.search(r"Accuracy of .*: ([\d.]+)% \(chance", output)[1])


def test_runs_are_joined_by_channel_name_and_the_accuracy_stands_beside_chance(calibrate):
    run = imagery_run(seed=1)
    save("b.npz", marked(run.data[:, ::-1], run.markers), [f"{name}.." for name in MOTOR[::-1]])
    status, output = calibrate("imagery a.npz b.npz -o c.json --classes left=L,right=R")
    assert status == 0 and percent(output) > 95
    assert "chance 50.0%; 24 trials; whole runs held out" in output and "L (12), R (12)" in output
    assert Calibration.load("c.json").labels == ("L", "R")


def test_a_selector_ranks_electrodes_and_references_are_left_out(calibrate):
    status, output = calibrate(
        "imagery a.npz -o c.json --features variance --selector t --refs F3 --method rls"
    )
    assert status == 0 and "Cleaning it with rls" in output
    assert re.search(r"Electrodes, best first: (C3, C4|C4, C3)", output)
    assert Calibration.load("c.json").channels == tuple(MOTOR[1:])


def test_ssvep_takes_its_frequencies_from_the_markers(calibrate):
    run = flicker_run()
    save("s.npz", marked(run.data, [(0, "0"), *run.markers]), VISUAL)
    status, output = calibrate("ssvep s.npz -o c.json")
    assert status == 0 and "response + tuned" in output and percent(output) > 95
    assert Calibration.load("c.json").labels == ("13", "17", "21")


def test_unmarked_files_are_one_state_each(calibrate):
    save("relaxed.npz", marked(imagery("left", 16), []), MOTOR)
    save("focused.npz", marked(imagery("right", 16, 1), []), MOTOR)
    status, output = calibrate("state relaxed.npz focused.npz -o c.json")
    assert status == 0 and "moments + lda" in output and "flatters" in output and percent(output) > 80
    assert Calibration.load("c.json").labels == ("focused", "relaxed")


def test_the_report_holds_what_is_printed(calibrate):
    status, output = calibrate("imagery a.npz -o c.json --report r.json --decimate 2 --band 8,20")
    report = json.loads(Path("r.json").read_text())
    assert status == 0 and "Warning" not in output and Calibration.load("c.json").sfreq == SFREQ / 2
    confusion = np.array(report["confusion"])
    assert (
        report["accuracy"] == pytest.approx(100 * confusion.trace() / confusion.sum())
        and report["chance"] == 50
    )
    assert re.search(rf"left +{confusion[0, 0]} +{confusion[0, 1]} +{report['recall'][0]:.2f}\n", output)
    assert f"ITR: {report['itr_bits_per_min']:.1f} bit/min (an upper bound" in output
    assert 20 < report["itr_bits_per_min"] <= 30  # at most a bit every 2 s
    assert [row["count"] for row in report["electrodes"]] == [1, 2, 4, 5]
    assert f"--channels {','.join(report['enough_channels'])}\n" in output


def test_p300_reports_its_auc_and_remembers_its_markers(calibrate):
    save("p.npz", oddball_run(names=("7", "9")), MOTOR)
    status, output = calibrate("p300 p.npz -o c.json --report r.json --no-electrodes")
    report = json.loads(Path("r.json").read_text())
    assert status == 0 and "'9' as target" in output and f"AUC of xdawn + lda: {report['auc']:.3f}" in output
    assert 0.85 < report["auc"] <= 1 and report["chance"] == 80 and len(report["electrodes"]) == 1
    assert set(Calibration.load("c.json").flash_markers) == {"7", "9"}


def test_the_cleaning_is_stored_and_the_hint_repeats_it(calibrate):
    _, output = calibrate(
        "imagery a.npz -o c.json --method rls,car --refs F3 --set rls.taps=3 --no-prefilter"
    )
    assert "rtclean run SOURCE --method rls,car --no-prefilter --set rls.taps=3 --refs F3 --name" in output
    provenance = Calibration.load("c.json").provenance
    assert (provenance.method, provenance.prefilter, provenance.values["rls.taps"]) == ("rls,car", "false", 3)


def test_the_hint_for_raw_signal_runs_as_printed_with_the_calibrations_labels_and_rate(
    calibrate, monkeypatch
):
    monkeypatch.setattr("rtclean.cli.decode.LINGER_S", 0)
    _, output = calibrate(
        "imagery a.npz -o c.json --labels A,B,C,D,E --decimate 2 --band 8,20 --no-electrodes"
    )
    hint = re.search(r"rtclean (decode .*), where SOURCE", output)[1].replace("SOURCE", "file:a.npz")
    assert run_command([*shlex.split(hint), "--duration", "0.01", "--name", unique("out")]) == 0


@pytest.mark.parametrize(("flags", "options"), [("--set wiener-net.delay=0.032", {}), ("", {"delay": 0.032})])
def test_a_default_that_is_spelt_out_is_no_other_cleaning(calibrate, flags, options):
    save("short.npz", imagery_run(each=2), MOTOR)
    status, output = calibrate(f"imagery short.npz -o c.json --no-electrodes --method wiener-net {flags}")
    assert status == 0 and "run SOURCE --method wiener-net --name" in output

    def warnings(**settings):
        provenance = Cleaner(SFREQ, MOTOR, options={"wiener-net": settings}).provenance
        return list(
            source_warnings(SimpleNamespace(name="amp", provenance=provenance), Calibration.load("c.json"))
        )

    assert warnings(**options) == []
    assert "cleaned otherwise" in warnings(delay=0.063)[0]


def test_a_settings_file_may_hold_cleaning_that_is_not_used(calibrate):
    Path("lab.toml").write_text("mains = 50\n[rls]\ntaps = 3\n")
    assert calibrate("imagery a.npz -o c.json --no-electrodes --config lab.toml")[0] == 0


def test_the_help_gives_each_kinds_defaults(calibrate, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    output = calibrate("--help")[1]
    assert (
        "(default: 0.8 for p300, else 2)" in output and "4,40 for state, 1,20 for p300, else 8,30" in output
    )


def test_a_sessions_raw_and_cleaned_streams_are_told_apart(calibrate):
    session("s.xdf", imagery_run(), MOTOR, {"method": "car", "prefilter": "true"})
    _, output = calibrate("imagery s.xdf -o raw.json")
    assert "Hz, raw." in output and re.search("Warning: The raw signal .* s.xdf#amp-clean", output)
    assert Calibration.load("raw.json").provenance is None
    _, output = calibrate("imagery s.xdf#amp-clean -o c.json")
    assert "cleaned by car." in output and "Warning" not in output
    assert Calibration.load("c.json").provenance.method == "car"
    assert "cleaned again" in calibrate("imagery s.xdf#amp-clean -o twice.json --method savgol")[1]
    assert Calibration.load("twice.json").provenance.method == "car,savgol"
    assert "given twice" in calibrate("imagery s.xdf s.xdf#amp-clean -o both.json")[1]
    save("b.npz", imagery_run(seed=1), MOTOR)
    assert (
        "Warning: b.npz is raw, but s.xdf#amp-clean was"
        in calibrate("imagery s.xdf#amp-clean b.npz -o m.json")[1]
    )


def test_a_file_that_was_cleaned_offline_is_named_as_a_mismatch(calibrate):
    assert run_command(["clean", "a.npz", "-o", "offline.fif", "--method", "car"]) == 0
    output = calibrate("imagery offline.fif -o offline.json --no-electrodes")[1]
    assert re.search("Warning: offline.fif was cleaned offline.*--as-live", output)
    assert run_command(["clean", "a.npz", "-o", "live.fif", "--method", "car", "--as-live"]) == 0
    status, output = calibrate("imagery live.fif -o live.json --no-electrodes")
    assert status == 0 and "offline" not in output


def test_a_dead_channel_is_left_out_even_where_cleaning_fills_it(calibrate):
    run = imagery_run()
    run.data[:, 0] = 12.0
    save("dead.npz", run, MOTOR)
    assert "Left out because flat: F3." in calibrate("imagery dead.npz -o c.json --method car")[1]


def test_an_accuracy_within_luck_is_warned_of(calibrate):
    status, output = calibrate("imagery a.npz -o c.json --channels F3,Pz")
    assert status == 0 and "guessing can score up to 75%" in output and "standard error" not in output


def test_ica_is_fitted_for_the_cleaner(calibrate):
    data, truth, during = clenching(30, 128)
    save("i.npz", marked(data, []), EEG + REFS)
    assert calibrate("ica i.npz -o c.json --refs Jaw,Neck,HEOG --no-prefilter")[0] == 0
    cleaner = Cleaner(128, EEG + REFS, REFS, "ica", prefilter=False, model="c.json")
    cleaned = np.vstack((cleaner.process(data), cleaner.flush()))
    assert np.std((cleaned - truth)[during]) < 0.5 * np.std((data[:, :8] - truth)[during])


def test_nothing_is_overwritten_unasked(calibrate, tmp_path):
    (tmp_path / "c.json").write_text("mine")
    status, output = calibrate("imagery a.npz -o c.json")
    assert status == 2 and "--overwrite" in output and (tmp_path / "c.json").read_text() == "mine"
    assert calibrate("imagery a.npz -o c.json --overwrite")[0] == 0
    assert json.loads((tmp_path / "c.json").read_text())["version"] == 3
    assert "one of the recordings" in calibrate("imagery a.npz -o a.npz --overwrite")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("imagery a.npz a.npz", "named twice"),
        ("imagery a.npz fast.npz", "256 Hz"),
        ("imagery missing.npz", "no such file"),
        ("imagery a.npz --classes left=,right", "MARKER=LABEL"),
        ("imagery a.npz --classes T1,T2", "Markers found: 'left' (6), 'right' (6)"),
        ("imagery a.npz --window 4", "does not fit between --start 0.5 and --end 4"),
        ("imagery a.npz --band 8,70", "70 Hz cannot be seen"),
        ("imagery a.npz --band 30,8", "4 Hz wide"),
        ("imagery a.npz --features snr", "give --freqs"),
        ("imagery a.npz --classifier forest", "lda"),
        ("ssvep a.npz", "--classes left=13,right=17"),
        ("imagery a.npz copy.npz", "same signal is given twice"),
        ("imagery a.npz --kernel linear", "--kernel is for the classifier svm, not lda"),
        ("imagery a.npz --population 500", "--population is for the selector genetic"),
        ("imagery a.npz --features xdawn", "no other kind"),
        ("imagery a.npz --report a.npz --overwrite", "one of the recordings"),
        ("p300 a.npz", "needs the markers 'target' and 'other'"),
        ("p300 a.npz --classes left=target,right=other", "10 flashes of 'other' or more, not 6"),
        ("p300 a.npz --classifier gru", "no sequence"),
        ("p300 a.npz --grid ABC,DE", "rows of one length"),
        ("ica a.npz --window 2", "--window is for the decoders"),
        ("ica a.npz --no-electrodes", "--no-electrodes is for the decoders"),
        ("imagery a.npz --remove 2", "--remove is for the components of ica"),
        ("imagery a.npz --keep 4", "--keep needs a --selector"),
        ("imagery a.npz --neighbours 3", "--neighbours is for the classifier knn, not lda"),
        ("imagery a.npz --selector t --generations 3", "--generations is for the selector genetic, not t"),
        ("imagery a.npz --grid AB,CD", "--grid is for the kind p300"),
        ("imagery a.npz --freqs 13,17", "--freqs is for ssvep or the features snr"),
        ("ssvep a.npz --freqs 13,17 --band 8,20", "--band is not used by the features response"),
        ("imagery a.npz --features dwt --band 8,20", "--band is not used by the features dwt"),
        ("imagery a.npz --set prefilter.low=2", "--set prefilter.low needs --method"),
        ("imagery a.npz --mains 50", "--mains needs --method"),
        ("imagery a.npz --no-prefilter", "--no-prefilter needs --method"),
        (
            "imagery a.npz --method car --set rls.taps=3",
            "rls.taps has no effect, because rls is not in use",
        ),
        ("imagery a.npz --model cnn-lstm --set rls.taps=3", "rls.taps has no effect"),
        ("imagery a.npz --method car --no-prefilter --set prefilter.low=2", "prefilter.low has no effect"),
        ("imagery a.npz --method car --no-prefilter --mains 50", "--mains has no effect"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(calibrate, tmp_path, line, message):
    save("fast.npz", imagery_run(each=1), MOTOR, 2 * SFREQ)
    Path("copy.npz").write_bytes(Path("a.npz").read_bytes())
    status, output = calibrate(f"{line} -o c.json")
    assert status == 2 and message in output and not (tmp_path / "c.json").exists()
