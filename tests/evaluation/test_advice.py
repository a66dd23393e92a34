import pytest

from rtclean.evaluation.advice import advise
from rtclean.evaluation.results import Scores

TASK = {"trials": 100, "luck_percent": 58}


def scores(ratio, harm=0.0, accuracy=None, delay=0, error=None):
    return Scores(power_ratio=ratio, harm=harm, accuracy_percent=accuracy, delay_ms=delay, error=error)


@pytest.mark.parametrize(
    ("a", "b", "why"),
    [
        (scores(1.2), scores(3), "more artifact left"),
        (scores(1.4), scores(0.05), "more than the artifacts removed"),
        (scores(3), scores(1, harm=0.4), "clean signal changed by 40%"),
        (scores(1.1), scores(1.05, delay=60), "about as good"),
        (scores(0.6, error=0.4), scores(1, error=0.9), "more artifact left"),
    ],
)
def test_chooses_a_over_b(a, b, why):
    advice = advise({"none": scores(9, error=a.error and 3), "b": b, "a": a}, None, 20)
    assert advice.method == "a"
    assert advice.passed_over == {"none": "more artifact left", "b": why}


@pytest.mark.parametrize(
    ("uncleaned", "tidy", "rough", "best"),
    [(70, 72, 90, "rough"), (70, 88, 90, "tidy"), (90, 70, 72, "none"), (50, 42, 57, "tidy")],
)
def test_accuracy_decides_only_when_it_is_beyond_noise(uncleaned, tidy, rough, best):
    rows = {"none": scores(9, 0, uncleaned), "tidy": scores(1, 0, tidy), "rough": scores(3, 0.5, rough)}
    assert advise(rows, TASK, 20).method == best


def test_a_method_that_hardly_helps_is_not_advised():
    assert advise({"none": scores(9), "a": scores(8.7)}, None, 20).method == "none"


@pytest.mark.parametrize(
    ("row", "pieces", "why"), [(scores(9), 2, "no artifact"), (Scores(), 20, "no quiet")]
)
def test_says_when_the_recording_cannot_tell(row, pieces, why):
    advice = advise({"none": row, "a": row}, None, pieces)
    assert advice.method is None
    assert why in advice.reason
