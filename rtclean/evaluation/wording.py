"""What the report says, as plain text."""

from collections.abc import Mapping
from typing import Any

from rtclean.channels.names import listing
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.measures import MAPE_FLOOR
from rtclean.evaluation.results import UNCLEANED
from rtclean.evaluation.spans import BANDS
from rtclean.evaluation.tables import label

BUSY_PERCENT = 70  # of a core
FEW_SECONDS = 10  # of artifact
WIDE_MARGIN = 5  # points of accuracy
FLATTERED = (
    "These artifacts were added by the generator that wiener-net and cnn-lstm were trained on, which "
    "flatters those two networks. They also fall on the scalp at random, which hinders ica. Before you "
    "decide, evaluate a recording that has real artifacts, without --add-artifacts."
)
NO_DECODER = "With markers that a decoder can use, its accuracy is shown here too."
OVERVIEW = (
    "The uncleaned signal's size over all channels. Artifacts are shaded; the box is the stretch below."
)
CHANNEL_TRACES = (
    "Both sides have the same scale. The stretch was chosen before any method ran, around an artifact "
    "larger than three in four. The channels range from the most affected to the least."
)
METHOD_TRACES = "The channel that this artifact hits hardest, on one scale throughout."
SPECTRA = (
    "Averaged over channels. In artifacts a good method comes down to the dashed line and no further. "
    "Between them it stays on the uncleaned line."
)
SCALP = "Red is artifact that is left, white is the usual power, and blue is less than that."
SNR = (
    "The amplitude at the flicker frequency over the mean amplitude from 1 to 100 Hz, on the occipital "
    "channels, in the seconds when that flicker was being watched. Higher is better."
)


def facts(document: Mapping[str, Any]) -> str:
    found, channels = document["artifacts"], document["channels"]
    parts = [
        f"{document['duration_s']:.0f} s at {document['sfreq']:g} Hz",
        f"{len(channels)} EEG channel{'s' * (len(channels) != 1)}",
        f"references {listing(document['refs'], 8)}" if document["refs"] else "no references",
        f"{len(found['spans_s'])} artifact{'s' * (len(found['spans_s']) != 1)} "
        f"{'added' if found['added'] else 'found'}, {found['share']:.0%} of the time",
    ]
    return " · ".join(parts)


def headline(c: Comparison) -> str:
    if c.advice.method is None:
        return "This recording cannot tell the methods apart"
    return "Leave this signal uncleaned" if c.advice.method == UNCLEANED else f"Use {c.advice.method}"


def tiles(c: Comparison, method: str) -> list[tuple[str, str]]:
    was, now = c.results[UNCLEANED].scores, c.results[method].scores
    if now.rmse_uv is None:
        found = [("Power ratio in artifacts", f"{was.power_ratio:.1f} → {now.power_ratio:.1f}")]
    else:
        found = [("RMSE in artifacts", f"{was.rmse_uv:.1f} → {now.rmse_uv:.1f} µV")]
    if now.harm is not None:
        found.append(("Change to clean signal", f"{now.harm:.1%}"))
    if c.task and c.advice.accuracy_margin:
        title = f"Accuracy (chance {c.task['chance_percent']:.0f}%)"
        found.append((title, f"{was.accuracy_percent:.0f} → {now.accuracy_percent:.0f}%"))
    return [*found, ("Delay", f"{now.delay_ms:.0f} ms")]


def cautions(c: Comparison) -> list[str]:
    """What a reader must know before acting on the advice."""
    found = [FLATTERED] if c.truth else []
    if c.advice.method is None and not c.truth:
        found.append(
            "Record a minute or two of rest with a blink or a clench every few seconds, or contaminate a "
            "clean recording with --add-artifacts."
        )
    seconds = sum(piece.stop - piece.start for piece in c.scene.during) / c.scene.sfreq
    if c.advice.method and seconds < FEW_SECONDS:
        found.append(f"This rests on only {seconds:.0f} s of artifacts. A longer recording may differ.")
    if c.task:
        margin = c.advice.accuracy_margin
        if margin is None:
            found.append("The decoder does no better than guessing here, so its accuracy was not counted.")
        elif margin > WIDE_MARGIN:
            found.append(
                f"With {c.task['trials']} trials, accuracy is uncertain by {margin:.0f} points either way."
            )
    if c.advice.method and (c.results[c.advice.method].scores.cpu_percent or 0) > BUSY_PERCENT:
        found.append(f"{c.advice.method} may not keep up live on this computer. Check with rtclean bench.")
    return found + [note for note in c.notes if note.startswith("Warning")]


def not_run(c: Comparison) -> list[str]:
    return [f"Not run: {names}. {reason}" for names, reason in _by_reason(c.skipped)]


def not_chosen(c: Comparison) -> list[str]:
    reasons = [f"{names} ({reason})" for names, reason in _by_reason(c.advice.passed_over)]
    return [f"Not chosen: {'; '.join(reasons)}."] if reasons else []


def _by_reason(reasons: Mapping[str, str]) -> list[tuple[str, str]]:
    return [
        (", ".join(label(name) for name, why in reasons.items() if why == reason), reason)
        for reason in dict.fromkeys(reasons.values())
    ]


def decoder(task: Mapping[str, Any]) -> str:
    kind = "SSVEP" if task["kind"] == "ssvep" else "Imagery"
    return (
        f"{kind} decoder ({task['decoder']}; {task['validation']}) on {task['trials']} trials of "
        f"{listing(task['classes'])}. Chance is {task['chance_percent']:.0f}%, and guessing exceeds "
        f"{task['luck_percent']:.0f}% one time in twenty."
    )


def definitions(document: Mapping[str, Any]) -> dict[str, str]:
    (slow, slow_times), (fast, fast_times) = BANDS
    notch = f"a {document['mains']} Hz notch" if document["mains"] else "notches at 50 and 60 Hz"
    terms = {
        "Signal": "Each method was streamed the recording in small chunks, as in a live session. "
        + (
            f"Every signal, the uncleaned one too, passed the same band-pass and {notch}. "
            if document["prefilter"]
            else "There was no prefilter. "
        )
        + f"The first {document['warm_up_s']:.0f} s let the methods settle, and only the decoder uses them.",
        "Artifacts": f"Clenches, blinks and glances were generated with seed {document['artifacts']['seed']} "
        "and added to the EEG and the references."
        if document["artifacts"]["added"]
        else f"Moments when any channel exceeds its resting amplitude {slow_times:g} times at {slow[0]:g}–"
        f"{slow[1]:g} Hz, or {fast_times:g} times at {fast[0]:g}–{fast[1]:g} Hz. No method has a say. "
        "Weaker artifacts count as clean signal, so removing them shows as a change to it.",
        "Power": "The mean square over channels in pieces of up to a second, averaged geometrically. The "
        "ratio is to the uncleaned signal between artifacts. A ratio of 1 shows that the size is right; it "
        "cannot show that what is left is brain signal.",
        "Change between": "The RMS of what a method changes between artifacts, over the signal's RMS.",
    }
    if document["artifacts"]["added"]:
        terms["Error, RMSE, MAPE, R²"] = (
            "In artifacts, against the recording as it was. Error is RMSE over the true RMS, piece by piece, "
            f"so writing zeros scores 1. MAPE leaves out true values under {MAPE_FLOOR:.0%} of the RMS."
        )
    terms["Delay and cost"] = (
        "The longest that the method holds a sample back, and its processor time on this computer, "
        "prefilter included, as a share of the signal's duration."
    )
    return terms
