"""A comparison's page, and the sentences and the table that the terminal shows too."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rtclean.channels.names import listing
from rtclean.evaluation import advice, figures, measures, spans, timelines
from rtclean.evaluation.advice import MAX_HARM, MIN_QUIET_S, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.kinds import most_raised
from rtclean.evaluation.markup import formatted, templates
from rtclean.evaluation.names import short_names
from rtclean.evaluation.paragraph import methods_paragraph
from rtclean.evaluation.results import LARGE_ERROR

MIN_ARTIFACT_S = 10
MAX_MARGIN = 5  # points of accuracy
MAX_CPU_PERCENT = 70
ADDED_CAUTION = (
    "wiener-net and cnn-lstm were trained on artifacts like the added ones, which flatters those two "
    "networks. The added artifacts also have random scalp maps, which makes ica look worse. Before "
    "you decide, evaluate a recording that has real artifacts, without --add-artifacts."
)
ADDED_SENTENCE = "Generated muscle and eye artifacts were added to the input before it was processed."


class Column(NamedTuple):
    title: str
    unit: str
    spec: str  # for `format`


COLUMNS = {
    "power_during_uv2": Column("Power in artifacts", "µV²", ",.1f"),
    "power_between_uv2": Column("Power between artifacts", "µV²", ",.1f"),
    "power_ratio": Column("Power ratio", "ideal 1", ",.2f"),
    "harm": Column("Change to clean signal", f"limit {MAX_HARM:.0%}", ".1%"),
    "estimated_error": Column("Estimated error", "ideal 0.5", ".2f"),
    "error": Column("Error", "ideal 0", ".2f"),
    "artifacts_left": Column("Large artifacts left", "ideal 0", "d"),
    "rmse_uv": Column("RMSE", "µV", ",.1f"),
    "mape_percent": Column("MAPE", "%", ",.0f"),
    "r2": Column("R²", "ideal 1", ".2f"),
    "accuracy_percent": Column("Accuracy", "%", ".1f"),
    "auc": Column("P300 AUC", "chance 0.5", ".3f"),
    "delay_ms": Column("Delay", "ms", ".0f"),
    "cpu_percent": Column("CPU", "% of a core", ".1f"),
}
TRUTH_KEYS = {"power_during_uv2", "power_between_uv2", "power_ratio", "accuracy_percent", "auc"}

# The macros of sections.html. Each takes a Comparison, and gives nothing if it has nothing to show.
sections: Any = templates.get_template("sections.html").make_module(
    {"figures": figures, "timelines": timelines, "short_names": short_names, "most_raised": most_raised}
)


def render(c: Comparison, file: str) -> str:
    return templates.get_template("evaluation.html").render(
        c=c,
        report=c.document(file),
        headline=headline(c),
        cautions=cautions(c),
        decoder=describe_decoder(c.task) if c.task else None,
        scores=score_table(c, COLUMNS),
        not_chosen=by_reason({c.label(method): reason for method, reason in c.advice.passed_over.items()}),
        not_run=by_reason(c.skipped),
        paragraph=paragraph(c),
        sections=sections,
        figures=figures,
        # The page explains the measures and the rule with the constants of these modules.
        advice=advice,
        measures=measures,
        spans=spans,
        large_error=LARGE_ERROR,
    )


def paragraph(c: Comparison) -> str:
    closing = [ADDED_SENTENCE] if c.truth else []
    if c.advice.method not in (None, UNCLEANED):
        closing.append(f"On this same recording, {c.advice.method} was chosen.")
    elif len(c.results) > 1:
        closing.append(f"No method was shown to be better than the {c.label(UNCLEANED)} signal.")
    return methods_paragraph([list(c.runs.values())], *closing)


def score_table(c: Comparison, keys: Iterable[str]) -> tuple[list[Column], dict[str, list[str]]]:
    """The columns of `keys` that this recording can fill, and each method's cells."""
    rows = {method: result.scores.model_dump() for method, result in c.results.items()}
    if c.truth:
        rows["true EEG"] = c.truth.scores.model_dump(include=TRUTH_KEYS)
        keys = [key for key in keys if key != "estimated_error"]
    keys = [key for key in keys if any(row.get(key) is not None for row in rows.values())]
    cells = {name: [formatted(row.get(key), COLUMNS[key].spec) for key in keys] for name, row in rows.items()}
    return [COLUMNS[key] for key in keys], cells


def by_reason(reasons: Mapping[str, str]) -> dict[str, str]:
    """From method -> reason to reason -> the names of its methods, as text."""
    groups: dict[str, list[str]] = {}
    for method, reason in reasons.items():
        groups.setdefault(reason, []).append(method)
    return {reason: ", ".join(methods) for reason, methods in groups.items()}


def headline(c: Comparison) -> str:
    if c.advice.method is None:
        return "This recording cannot tell the methods apart"
    if c.advice.method == UNCLEANED:
        return (
            "Clean this signal no further"
            if c.scene.filtering.earlier_method
            else "Leave this signal uncleaned"
        )
    return f"Use {c.advice.method}"


def describe_decoder(task: Mapping[str, Any]) -> str:
    classes = listing(task["classes"])
    if not task["decoder"]:
        return f"A decoder has nothing to choose from with only {classes}, so only SNR_SSVEP was measured."
    scored = f"decoder ({task['decoder']}; {task['validation']}) was scored on {task['trials']}"
    luck = task["luck_percent"]
    if task["kind"] == "p300":
        return f"The P300 {scored} flashes. Guessing gives an AUC above {luck / 100:.2f} one time in twenty."
    return (
        f"The {'SSVEP' if task['kind'] == 'ssvep' else 'imagery'} {scored} trials of {classes}. Guessing "
        f"gives {task['chance_percent']:.0f}% on average, and more than {luck:.0f}% one time in twenty."
    )


def cautions(c: Comparison) -> list[str]:
    """What a reader must know before acting on the advice."""
    advised = c.advice.method
    lines = []
    if earlier := c.scene.filtering.earlier_method:
        lines.append(
            f"rtclean has already cleaned this recording with {earlier}. The scores show only what a second "
            "cleaning adds. To choose a method, evaluate the raw recording."
        )
    if c.truth:
        lines.append(ADDED_CAUTION)
    elif not advised:
        lines.append(
            "Record a minute or two of rest with a blink or a clench every few seconds, or add artificial "
            "artifacts to a clean recording with --add-artifacts."
        )
    seconds = sum(piece.stop - piece.start for piece in c.scene.during) / c.scene.sfreq
    if advised and seconds < MIN_ARTIFACT_S:
        lines.append(
            f"The advice rests on only {seconds:.1f} s of artifacts. A longer recording may change it."
        )
    if c.scene.baseline.quiet_seconds < MIN_QUIET_S and len(c.results) > 1:
        lines.append(
            f"There is too little clean signal ({c.scene.baseline.quiet_seconds:.1f} s) to tell whether a "
            "method harms it, so none was ruled out for that. Record half a minute of rest as well."
        )
    elif advised and c.scene.baseline.tense.mean() > 0.5:
        lines.append(
            "Most channels show muscle or poor contact all the time, which hides harm to the EEG. Check the "
            "electrodes, and record half a minute with the face relaxed as well."
        )
    error = c.featured.evidence.error or 0
    harm = c.featured.evidence.harm
    if advised == c.featured.method and error > LARGE_ERROR:
        lines.append(
            f"Even with this advice, the error during artifacts is {error:.1f} times the size of the EEG. "
            "Do not trust the signal at those moments."
        )
    if advised == c.featured.method != UNCLEANED and (left := c.featured.left_s):
        lines.append(
            f"{advised} leaves {len(left)} of the {len(c.raw.left_s)} large artifacts mostly in the signal, "
            f"the worst at {left[0]:.0f} s. The other scores are means, which can hide that."
        )
    if advised == UNCLEANED and harm > MAX_HARM and error < (c.raw.evidence.error or 0) / 2:
        lines.append(
            f"{c.featured.method} removes most of the artifacts, but changes clean signal by {harm:.0%}. "
            "It may still be useful if the artifacts trouble you more than that change."
        )
    if c.task and c.task["decoder"]:
        if c.accuracy_margin is None:
            lines.append("The decoder does no better than guessing here, so its score was not counted.")
        elif c.accuracy_margin > MAX_MARGIN:
            lines.append(
                f"With so few trials, the decoder's score may be {c.accuracy_margin:.0f} points off."
            )
    if advised and (c.results[advised].scores.cpu_percent or 0) > MAX_CPU_PERCENT:
        lines.append(f"{advised} may be too slow to run live on this computer. Check with rtclean bench.")
    return lines + [note for note in c.notes if note.startswith("Warning")]
