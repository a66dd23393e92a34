"""`rtclean evaluate` on many files: who counts as a person, the choice, the page and the table."""

import csv
from contextlib import redirect_stderr
from io import StringIO
from math import exp, log, sqrt

import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.evaluation.paragraph import Run
from rtclean.evaluation.results import Scores
from rtclean.evaluation.study import FileResult, StudyFile, evaluate_file, study_files
from rtclean.evaluation.study_page import StudyPage
from rtclean.methods.smoothers import Median
from rtclean.provenance import Provenance
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.evaluation.layout import assert_nothing_is_lost
from tests.helpers import EEG, clenching

REFS = ["EMG1", "EMG2", "EOG"]
ODD = "=1+1 & co.npz"


def save(path, seed=0, sfreq=128, n_eeg=8, n_refs=3):
    data = clenching(24, sfreq, n_eeg, n_refs, seed, first=2, every=4)[0]
    np.savez(path, data=data, sfreq=sfreq, ch_names=EEG[:n_eeg] + REFS[:n_refs])
    return str(path)


def rows_of(page):
    with page.with_suffix(".csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def page_of(*files, decodable=False):
    """Each file is its person and {method: (error, harm, accuracy)}. Uncleaned, those are 4, 0 and 70."""
    results = []
    for n, (person, methods) in enumerate(files):
        scores = {
            name: Scores(estimated_error=error, harm=harm, accuracy_percent=accuracy)
            for name, (error, harm, accuracy) in ({"none": (4, 0, 70)} | methods).items()
        }
        runs = {name: Run(provenance=Provenance(name, "false"), sfreq=128) for name in scores}
        file = StudyFile("", f"file{n}", person)
        results.append(FileResult(file, {"clean_s": 30}, scores, runs, decodable=decodable))
    return StudyPage(results)


def three_people(decodable=False, **methods):
    files = [(person, {name: each[k] for name, each in methods.items()}) for k, person in enumerate("abc")]
    return page_of(*files, decodable=decodable)


HELPS = [(1, 0.01, 70), (1.1, 0.02, 71), (1.2, 0.01, 70)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    save(folder / "sub-01_run-1.npz", 1)
    save(folder / "sub-01_run-2.npz", 2)
    save(folder / "sub-02.npz", 3, sfreq=160, n_eeg=5)
    save(folder / ODD, 4)
    (folder / "sub-03.npz").write_text("broken")
    page = folder / "report.html"
    flags = ["-o", str(page), "--compare", "rls", "median", "--classes", "left,right", "--jobs", "2"]
    with redirect_stderr(StringIO()) as errors:
        assert run_command(["evaluate", str(folder / "*.npz"), *flags]) == 2
    assert "1 of 5 files were not evaluated" in errors.getvalue()
    return page


def test_the_table_has_a_safe_row_for_each_file_and_method(study):
    rows = rows_of(study)
    assert [row["method"] for row in rows] == ["none", "rls", "median"] * 5
    assert [row["person"] for row in rows[::3]] == [f"'{ODD}", "sub-01", "sub-01", "sub-02", "sub-03"]
    assert rows[0]["file"] == f"'{ODD}"
    assert all("not a NumPy" in row["problem"] and not row["harm"] for row in rows[-3:])
    assert all(not row["problem"] for row in rows[:-3])
    assert (rows[9]["sfreq"], rows[9]["n_channels"]) == ("160.0", "5")


def test_a_file_scores_in_a_study_as_it_does_alone(study):
    file = StudyFile(str(study.parent / "sub-02.npz"), "", "")
    alone = evaluate_file(file, load_settings(), ["rls"], [], {}, 0, None).scores["rls"]
    assert float(rows_of(study)[10]["estimated_error"]) == pytest.approx(alone.estimated_error)


def test_the_page_shows_each_person_and_fits_a_phone(study, browser):
    errors = [float(row["estimated_error"]) for row in rows_of(study)[3:9]]
    change = sqrt(errors[1] / errors[0] * errors[4] / errors[3]) - 1
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(study.as_uri(), timeout=120_000)
    assert page.inner_text("h1") == "Artifact removal in 4 files of 3 people"
    assert page.inner_text("#verdict h2") == "Use rls for the whole study"
    assert "1 of 5 files could not be evaluated" in page.inner_text("#verdict")
    assert "No decoder was run" in page.inner_text("#verdict")
    assert f"{change:+.0%}" in page.inner_text(
        "section:has-text('Each person with rls') tr:has-text('sub-01')"
    )
    assert "0.1 to 57.6 Hz" in page.inner_text("body > :last-child")
    assert_nothing_is_lost(browser, study)


def test_names_stay_text_on_the_page():
    page = page_of(("<script>", {"rls": (5, 0.2, 70)}))
    facts = {"duration_s": 9, "sfreq": 128, "n_channels": 1, "artifact_share": 0.1}
    page.done[0].facts.update(facts)
    assert "<script" not in page.render("<script>.csv")


def test_a_bids_root_is_a_study_whose_subjects_are_the_people(tmp_path):
    for n, (subject, session) in enumerate([("a", 1), ("a", 2), ("b", 1)]):
        folder = tmp_path / "bids" / f"sub-{subject}" / f"ses-{session}" / "eeg"
        folder.mkdir(parents=True)
        raw = Signal(clenching(8, 128, 2, 0, n)[0], 128, ("C3", "C4")).to_raw()
        raw.export(folder / f"sub-{subject}_ses-{session}_task-x_eeg.edf", verbose="error")
    page = tmp_path / "report.html"
    flags = ["-o", str(page), "--compare", "RLS", "--jobs", "1"]
    assert run_command(["evaluate", str(tmp_path / "bids"), *flags]) == 0
    rows = rows_of(page)
    assert [row["person"] for row in rows[::2]] == ["sub-a", "sub-a", "sub-b"]
    assert all(row["method"] == "rls" and "--refs" in row["problem"] for row in rows[1::2])
    assert "No method was compared" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("paths", "people"),
    [
        ("S003R04.edf S003R08.edf S004R04.edf", "S003 S003 S004"),
        ("subject02-1.edf Subject02-2.edf subject020.edf", "subject02 subject02 subject020"),
        ("sub-anna/s01.edf sub-anna/s02.edf sub-bo/s01.edf", "sub-anna sub-anna sub-bo"),
        ("a/rest.edf b/rest.edf", "a/rest.edf b/rest.edf"),
        ("p300_anna.edf p300_bo.edf anna_s01.edf", "p300_anna.edf p300_bo.edf anna_s01.edf"),
    ],
)
def test_plain_files_are_one_person_only_if_their_names_say_so(paths, people):
    files = study_files(paths.split(), seed=5)
    assert [file.person for file in files] == people.split()
    assert [file.seed for file in files] == list(range(5, 5 + len(files)))


def test_the_interval_is_over_people_however_many_files_one_has():
    page = page_of(*[("a", {"rls": (1, 0, 70)})] * 20, ("b", {"rls": (2, 0, 70)}))
    error = page.effects["rls"].error
    assert error.people == pytest.approx({"a": -0.75, "b": -0.5})
    assert error.high == pytest.approx(exp(log(1 / 8) / 2 + 12.7062 * log(2) / 2) - 1, rel=1e-4)
    assert page.headline() == "rls did best, but its gain is not certain"
    assert "there may be no gain" in page.advice.reason


def test_one_person_gives_no_interval():
    page = page_of(*[("a", {"rls": scores}) for scores in HELPS])
    assert not page.advice.sure and "no interval" in page.advice.reason


def test_a_method_that_harms_loses_although_it_removes_more():
    page = three_people(rls=HELPS, ica=[(0.6, 0.3, 70)] * 3)
    assert page.headline() == "Use rls for the whole study"
    assert "ica is ruled out: it changes clean signal by 30%, and the limit is 15%." in page.cautions()
    assert three_people(ica=[(0.6, 0.3, 70)] * 3).headline() == "Leave this study uncleaned"


def test_a_person_whom_the_chosen_method_harms_is_named():
    cautions = list(three_people(rls=[*HELPS[:2], (5, 0.2, 50)]).cautions())
    assert "rls raised the error in 1 person: c." in cautions
    assert "rls changed clean signal by more than 15% in 1 person: c." in cautions
    assert any("may lower the decoder's score" in caution for caution in cautions)


def test_a_clear_change_of_accuracy_comes_first():
    worse = [(0.6, 0, 60), (0.6, 0, 61), (0.6, 0, 59)]
    better = [(4, 0.9, 80), (4, 0.9, 81), (4, 0.9, 79)]
    assert three_people(True, rls=HELPS, ica=worse).advice.method == "rls"
    assert three_people(False, rls=HELPS, ica=worse).advice.method == "ica"  # all were guessing
    steady = [(1, 0, 60), (1, 0, 70), (1, 0, 80)]
    harmful = [(1, 0.9, 65), (1, 0.9, 75), (1, 0.9, 85)]  # beats rls, but not the uncleaned signal
    assert three_people(True, rls=steady, car=harmful).advice.method == "rls"
    page = three_people(True, rls=HELPS, laplacian=better)
    assert page.advice.method == "laplacian"
    assert any("changed clean signal" in caution for caution in page.cautions())


def test_a_method_that_missed_a_file_is_not_chosen():
    files = [
        (person, {"ica": scores, "rls": (0.6, 0, 70)}) for person, scores in zip("abc", HELPS, strict=True)
    ]
    page = page_of(*files, ("d", {"ica": HELPS[0]}))
    assert page.advice.method == "ica"
    assert "rls is ruled out: it could not run on 1 file of 4." in page.cautions()


def test_a_method_that_does_nothing_is_not_chosen():
    assert three_people(rls=[(3.9, 0, 70)] * 3).headline() == "Leave this study uncleaned"


def test_a_study_of_cleaned_files_is_not_called_uncleaned():
    results = three_people(rls=[(3.9, 0, 70)] * 3).results
    for result in results:
        result.runs["none"].earlier = Provenance("ica")
        result.facts.update(duration_s=9, sfreq=128, n_channels=1, artifact_share=0.1)
    page = StudyPage(results).render("a.csv")
    assert "uncleaned" not in page and "already cleaned the signal with ica" in page


def test_a_method_that_breaks_costs_no_other_method(tmp_path, monkeypatch):
    monkeypatch.setattr(Median, "process", lambda self, x: x * np.nan)
    file = StudyFile(save(tmp_path / "a.npz"), "a", "a")
    result = evaluate_file(file, load_settings(), ["median", "rls"], [], {}, 0, 8)
    assert list(result.scores) == ["none", "rls"]
    assert "not finite" in result.skipped["median"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--compare", "rsl"], "Unknown method 'rsl'"),
        (["--freqs", "fast"], "Bad setting freqs"),
        (["-o", "a.html", "--overwrite"], "is one of the recordings"),
        (["--jobs", "1"], "2 of 2 files were not evaluated"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("mine")
    assert run_command(["evaluate", "a.csv", "missing.edf", *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
