"""The comparison's numbers as rows of text, for the page and the terminal alike."""

from collections.abc import Iterable
from typing import NamedTuple

from rtclean.evaluation.advice import MOST_HARM, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.results import Scores

TRUTH = "true EEG"
# Each score's heading, unit and format.
COLUMNS = {
    "power_during_uv2": ("Power in artifacts", "µV²", ",.1f"),
    "power_between_uv2": ("Power between", "µV²", ",.1f"),
    "power_ratio": ("Power ratio", "ideal 1", ",.2f"),
    "harm": ("Change between", f"limit {MOST_HARM:.0%}", ".1%"),
    "estimated_error": ("Estimated error", "zeros: 1", ".2f"),
    "error": ("Error", "ideal 0", ".2f"),
    "rmse_uv": ("RMSE", "µV", ",.1f"),
    "mape_percent": ("MAPE", "%", ",.0f"),
    "r2": ("R²", "ideal 1", ".2f"),
    "accuracy_percent": ("Accuracy", "%", ".1f"),
    "auc": ("P300 AUC", "chance 0.5", ".3f"),
    "delay_ms": ("Delay", "ms", ".0f"),
    "cpu_percent": ("Cost", "% of a core", ".1f"),
}
TRUTH_KEYS = ("power_during_uv2", "power_between_uv2", "power_ratio", "accuracy_percent", "auc")


class Table(NamedTuple):
    headings: list[tuple[str, str]]  # with what goes under each
    rows: dict[str, list[str]]  # by method


def label(method: str) -> str:
    return "uncleaned" if method == UNCLEANED else method


def _cell(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def _rows(c: Comparison) -> dict[str, Scores]:
    rows = {name: result.scores for name, result in c.results.items()}
    return rows | ({TRUTH: c.truth.scores} if c.truth else {})


def score_table(c: Comparison, keys: Iterable[str] = COLUMNS) -> Table:
    """Without the columns that are empty for this recording."""
    rows = _rows(c)
    keys = [key for key in keys if not (c.truth and key == "estimated_error")]
    keys = [key for key in keys if any(getattr(scores, key) is not None for scores in rows.values())]
    return Table(
        [COLUMNS[key][:2] for key in keys],
        {
            name: [
                _cell(getattr(scores, key) if name != TRUTH or key in TRUTH_KEYS else None, COLUMNS[key][2])
                for key in keys
            ]
            for name, scores in rows.items()
        },
    )


def snr_table(c: Comparison) -> Table:
    rows = {name: scores.snr_ssvep or {} for name, scores in _rows(c).items()}
    columns = [(freq, when) for when in ("during", "between") for freq in rows[UNCLEANED]]
    return Table(
        [(f"{freq} Hz", "in artifacts" if when == "during" else when) for freq, when in columns],
        {name: [_cell(snr[freq][when], ".2f") for freq, when in columns] for name, snr in rows.items()},
    )
