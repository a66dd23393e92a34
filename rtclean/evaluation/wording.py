"""What the report says, as plain text."""

from collections.abc import Mapping
from typing import Any

from rtclean.channels.names import listing
from rtclean.decoding.trials import REST
from rtclean.evaluation.advice import LEAST_QUIET_S, MOST_HARM, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import short_name
from rtclean.evaluation.measures import MAPE_FLOOR
from rtclean.evaluation.sources import Powers, above_rest
from rtclean.evaluation.spans import BANDS
from rtclean.evaluation.tables import label

BUSY_PERCENT = 70  # of a core
FEW_SECONDS = 10  # of artifact
MUCH_LEFT = 2  # times the EEG
WIDE_MARGIN = 5  # points of accuracy
FLATTERED = (
    "These artifacts were added by the generator that wiener-net and cnn-lstm were trained on, which "
    "flatters those two networks. They also fall on the scalp at random, which hinders ica. Before you "
    "decide, evaluate a recording that has real artifacts, without --add-artifacts."
)
NO_DECODER = "With markers that a decoder can use, its accuracy is shown here too."
OVERVIEW = (
    "The uncleaned signal's size over all channels. Artifacts are shaded, the pale start is left for the "
    "methods to settle, and the box is the stretch below."
)
CHANNEL_TRACES = (
    "The left scale fits the artifacts. The right one fits the EEG, with the uncleaned signal pale behind. "
    "The stretch was chosen before any method ran, around a large artifact if there is one. The most and "
    "the least affected channels are among those shown."
)
METHOD_TRACES = "The loudest channel of that moment, at the EEG's scale. What is larger is cut off."
SPECTROGRAMS = (
    "Artifacts should show in the first and the third. Rhythms, and the line of a flicker, should show in "
    "the first two only. A Hann window of 1 s every 125 ms."
)
SOURCES = (
    "Large figures are dB above the uncleaned signal at rest, so 0 is ideal after cleaning. Small ones are "
    "the mean of log10 µV² over windows of up to a second. References are not cleaned. Markers such as "
    "artifact:clench name the kinds; without them, artifacts are sorted by their band."
)
P300 = (
    "The mean response to targets less that to other flashes, where it is largest. Cleaning should keep it."
)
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
    found = []
    if now.rmse_uv is not None:
        found.append(("RMSE in artifacts", f"{was.rmse_uv:.1f} → {now.rmse_uv:.1f} µV"))
    elif now.power_ratio is not None:
        found.append(("Power ratio in artifacts", f"{was.power_ratio:.1f} → {now.power_ratio:.1f}"))
    if now.harm is not None:
        found.append(("Change to clean signal", f"{now.harm:.1%}"))
    if c.accuracy_margin and now.auc is not None:
        found.append(("P300 AUC", f"{was.auc:.2f} → {now.auc:.2f}"))
    elif c.task and c.accuracy_margin:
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
        found.append(f"This rests on only {seconds:.1f} s of artifacts. A longer recording may differ.")
    if (quiet := c.scene.baseline.quiet_seconds) < LEAST_QUIET_S and len(c.results) > 1:
        found.append(
            f"There is too little clean signal ({quiet:.1f} s) to tell whether a method harms it, so none "
            "was ruled out for that. Record half a minute of rest as well."
        )
    elif c.advice.method and c.scene.baseline.tense.mean() > 0.5:
        found.append(
            "Most channels show muscle or poor contact all the time, which hides harm to the EEG. Check the "
            "electrodes, and record half a minute with the face relaxed as well."
        )
    shown = c.featured.scores
    if c.advice.method == c.featured.method and (left := c.featured.evidence.error or 0) > MUCH_LEFT:
        found.append(f"Even then the error in artifacts is {left:.1f} times the EEG. Distrust those moments.")
    harmed = c.advice.method == UNCLEANED and (shown.harm or 0) > MOST_HARM
    if harmed and (c.featured.evidence.error or 0) < (c.results[UNCLEANED].evidence.error or 0) / 2:
        found.append(
            f"{c.featured.method} removes most of the artifacts, but changes clean signal by "
            f"{shown.harm:.0%}. It may still serve where artifacts matter more than that."
        )
    if c.task and c.task["decoder"]:
        margin = c.accuracy_margin
        if margin is None:
            found.append("The decoder does no better than guessing here, so its score was not counted.")
        elif margin > WIDE_MARGIN:
            found.append(f"With so few trials, the decoder's score is uncertain by {margin:.0f} points.")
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


def loudest(powers: Powers) -> str:
    """The electrode with the most power of each kind, which is taken for its source."""
    sources = {kind: max(logs, key=logs.__getitem__) for kind, logs in powers.items() if kind != REST}
    named = (
        f"{kind} at {short_name(name)} ({above_rest(powers[kind], powers)[name]:+.0f} dB over its rest)"
        for kind, name in sources.items()
    )
    return f"Most power: {'; '.join(named)}."


def decoder(task: Mapping[str, Any] | None) -> str:
    if not task:
        return NO_DECODER
    classes = listing(task["classes"])
    if not task["decoder"]:
        return f"With {classes} alone there is SNR_SSVEP, and no accuracy."
    how = f"decoder ({task['decoder']}; {task['validation']}) on {task['trials']}"
    if task["kind"] == "p300":
        luck = task["luck_percent"] / 100
        return f"P300 {how} flashes. Guessing exceeds an AUC of {luck:.2f} one time in twenty."
    return (
        f"{'SSVEP' if task['kind'] == 'ssvep' else 'Imagery'} {how} trials of {classes}. Chance is "
        f"{task['chance_percent']:.0f}%, and guessing exceeds {task['luck_percent']:.0f}% one time in twenty."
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
        + f"The first {document['warm_up_s']:.0f} s let the methods settle, and count only in marked trials "
        "and blocks.",
        "Artifacts": f"Clenches, blinks and glances were generated with seed {document['artifacts']['seed']} "
        "and added to the EEG and the references."
        if document["artifacts"]["added"]
        else f"Moments when any channel exceeds its resting amplitude {slow_times:g} times at {slow[0]:g}–"
        f"{slow[1]:g} Hz, or {fast_times:g} times at {fast[0]:g}–{fast[1]:g} Hz. No method has a say.",
        "Power": "The mean square over channels in pieces of up to a second, averaged geometrically. The "
        "ratio is to the uncleaned signal between artifacts. A ratio of 1 shows that the size is right; it "
        "cannot show that what is left is brain signal.",
        "Change between": "The RMS of what a method changes, over the signal's RMS, in the quieter half of "
        f"the time between artifacts ({document['clean_s']:.0f} s). It leaves out what an artifact can "
        "explain: one too weak to be found, the tail of the last one, or steady muscle tension.",
    }
    if document["artifacts"]["added"]:
        terms["Error, RMSE, MAPE, R²"] = (
            "In artifacts, against the recording as it was. Error is RMSE over the true RMS, piece by piece, "
            f"so writing zeros scores 1. MAPE leaves out true values under {MAPE_FLOOR:.0%} of the RMS."
        )
    else:
        terms["Estimated error"] = (
            "How far the output seems to be from the true EEG, over that EEG's RMS. In each band and "
            "channel, it compares what was removed with the power above the usual, and what is left with the "
            "usual power. Writing zeros scores 1, and a perfect cleaner about 0.5, since the EEG "
            "itself varies."
        )
    terms["Delay and cost"] = (
        "The longest that the method holds a sample back, and its processor time on this computer, "
        "prefilter included, as a share of the signal's duration."
    )
    return terms
