"""`report.html`: the result, raw beside cleaned, with the figures of `rtclean evaluate`."""

from collections.abc import Iterable, Sequence
from typing import Any

from rtclean.evaluation import markup, page
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.markup import section, text
from rtclean.experiments.results import Result
from rtclean.service.monitoring.terminal import electrodes, percentiles, samples

SIMULATED = "Simulated: no person or amplifier took part, so these scores say nothing about either."
FIGURES = (page.sources, page.p300, page.time_courses, page.spectrograms, page.spectra, page.scalp)
ROWS = {
    "accuracy": ("Accuracy, %", ".1f"),
    "chance": ("Chance, %", ".1f"),
    "hits": ("Hits", "d"),
    "trials": ("Trials", "d"),
    "p_value": ("Binomial p, one-sided", ".2g"),
    "itr_bits_per_min": ("ITR with the pauses, bit/min", ".1f"),
    "text": ("Spelt", "s"),
    "power_ratio": ("Power in artifacts over that between them (ideal 1)", ".2f"),
    "harm": ("Change to the signal between artifacts", ".1%"),
}
SAME_TRIALS = (
    "Both columns are of the same trials. Raw has the same band-pass and notch, and is decoded afterwards, "
    "with its own calibration where one is needed. Any feedback came from the cleaned signal."
)
SNR = (
    "The amplitude at the flicker's frequency over the mean from 1 to 100 Hz, on the occipital channels. "
    "Each second of flicker is sorted by the artifacts found in the raw signal. A cleaner should leave calm "
    "seconds alone, and bring the others to their level."
)


def headline(result: Result) -> str:
    raw, cleaned = result["raw"], result["cleaned"]
    if (accuracy := result["accuracy"]) is not None:
        before = f"; raw {raw['accuracy']:.1f}%" if "accuracy" in raw else ""
        rate = f"{result['itr_bits_per_min']:.1f} bit/min"
        words = f"Accuracy {accuracy:.1f}% (chance {result['chance']:.1f}%{before}), {rate}"
    elif cleaned.get("power_ratio") and raw.get("power_ratio"):
        words = f"Cleaning took the artifacts' power ratio from {raw['power_ratio']:.1f} to "
        words += f"{cleaned['power_ratio']:.1f}"
    else:
        words = "No score"
    return words + ", simulated" * result["simulated"]


def render(result: Result, comparison: Comparison | None) -> str:
    service, trials = result["service"], result["trials"]
    spoilt = sum(bool(trial["spoilt"]) for trial in trials)
    facts = f"{service['source']}, {len(service['ch_names'])} channels at {service['sfreq']:g} Hz, "
    facts += f"cleaned by {service['method']}. rtclean {result['rtclean']}."
    done = f"{result['ended']} {len(trials) - spoilt} of {result['trials_planned']} trials were done."
    done += f" {spoilt} more were spoilt, and are in no score." * bool(spoilt)
    cautions = (text("p", line, "caution") for line in [SIMULATED] * result["simulated"] + result["warnings"])
    top = f"<section id=verdict>{text('h2', headline(result))}{text('p', done)}{''.join(cautions)}</section>"
    figures = [part(comparison) for part in FIGURES] if comparison else []
    notes = markup.bullets(comparison.notes) if comparison else ""
    parts = (top, _scores(result), *_details(result), *figures, _trials(result), _conditions(result, notes))
    return markup.document("rtclean experiment", result["title"], facts, *parts)


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = (text("th", str(first)) + "".join(text("td", str(c)) for c in rest) for first, *rest in rows)
    return markup.table([(heading, "") for heading in headings], (f"<tr>{row}</tr>" for row in cells))


def _cell(value: Any, form: str = ".1f") -> str:
    return "–" if value is None else format(value, form)


def _scores(result: Result) -> str:
    both = result["raw"], result["cleaned"]
    rows = [
        (title, *(_cell(scores.get(key), form) for scores in both))
        for key, (title, form) in ROWS.items()
        if any(scores.get(key) is not None for scores in both)
    ]
    basis = f"The accuracy is that of {result['basis']}. " * bool(result["basis"]) + SAME_TRIALS
    table = _table(("", "Raw", "Cleaned"), rows)
    return section("Raw beside cleaned", table, text("p", basis, "quiet")) if rows else ""


def _details(result: Result) -> Iterable[str]:
    both = raw, cleaned = result["raw"], result["cleaned"]

    def paired(key: str) -> Iterable[tuple[dict[str, Any], dict[str, Any]]]:
        rows = cleaned.get(key, ())
        return zip(
            raw[key] if len(raw.get(key, ())) == len(rows) > 0 else [{}] * len(rows), rows, strict=True
        )

    if rounds := [*paired("by_rounds")]:
        keys = ("accuracy", "itr_bits_per_min")
        rows = [
            (b["rounds"], _cell(b["seconds"]), *(_cell(s.get(k)) for k in keys for s in (a, b)))
            for a, b in rounds
        ]
        headings: Sequence[str] = (
            "Rounds",
            "Seconds",
            "Raw, %",
            "Cleaned, %",
            "Raw, bit/min",
            "Cleaned, bit/min",
        )
        yield section("Symbols right by rounds", _table(headings, rows))
    if sounds := [*paired("by_sound")]:
        rows = [
            (b["sound"], _cell(b["chance"]), _cell(a.get("accuracy")), _cell(b["accuracy"]))
            for a, b in sounds
        ]
        caution = text(
            "p", "Closed eyes alone can explain the accuracy, where the person closed them.", "quiet"
        )
        yield section(
            "State accuracy by sound", _table(("Sound", "Chance, %", "Raw, %", "Cleaned, %"), rows), caution
        )
    if snrs := cleaned.get("snr_ssvep"):
        columns = [(scores["snr_ssvep"], when) for when in ("calm", "clenched") for scores in both]
        rows = [(f"{freq} Hz", *(_cell(snr[freq][when], ".2f") for snr, when in columns)) for freq in snrs]
        headings = ("Flicker", "Calm, raw", "Calm, cleaned", "Clenched, raw", "Clenched, cleaned")
        yield section("SNR_SSVEP", _table(headings, rows), text("p", SNR, "quiet"))
    if report := cleaned.get("calibration"):
        rows = [(label, *counts) for label, counts in zip(report["labels"], report["confusion"], strict=True)]
        key, form = ("auc", ".3f") if "auc" in report else ("accuracy", ".1f")
        figures = (_cell(scores.get("calibration", {}).get(key), form) for scores in both)
        line = "{}, {}. {} raw {}, cleaned {}.".format(
            report["decoder"], report["validation"], "AUC:" if key == "auc" else "Accuracy in %:", *figures
        )
        matrix = _table(("Cleaned windows: true \\ decided", *report["labels"]), rows)
        yield section("The calibration, held out", text("p", line), matrix)


def _trials(result: Result) -> str:
    raw, rows = iter(result["raw"].get("choices", ())), []
    for trial in result["trials"]:
        decided = (next(raw, "–"), trial["choice"]) if trial["choice"] else ("–", "–")
        facts = (f"{trial['start_s']:.1f}", trial["block"], trial["cue"], *decided, trial["dropped_frames"])
        rows.append((*facts, trial["spoilt"] or ""))
    headings = ("Start, s", "Part", "Cue", "Raw", "Cleaned", "Dropped frames", "Spoilt")
    return section("Trials", _table(headings, rows)) if rows else ""


def _conditions(result: Result, notes: str) -> str:
    timing, service = result["timing"], result["service"]
    lag = "Not measured: software cannot see it. --photodiode offers a patch for a sensor."
    if diode := timing["photodiode"]:
        lag = f"Median {diode['median_ms']:.0f} ms, interquartile range {diode['iqr_ms']:.0f} ms, over "
        lag += f"{diode['flashes']} flashes. Give the median as the protocol's display_lag_ms."
    latency = percentiles(service["latency_ms"])
    verdicts = {name: found["verdict"] for name, found in result["electrodes"].items()}
    terms = {
        "Screen": f"{_cell(timing['refresh_hz'], '.2f')} Hz, contrast {timing['contrast']:.0%}, "
        f"{result['dropped_frames']} dropped frames.",
        "Markers' clock": f"Wrong by at most {timing['clock_error_bound_ms']:.1f} ms. "
        f"{timing['display_lag_ms']:g} ms were added for the screen's lag.",
        "Screen's lag": lag,
        "Electrodes": f"At the start: {electrodes(verdicts)}." if verdicts else "Not checked.",
        "Signal": f"{samples(service)}; {service['gaps']} gaps; latency {latency}.",
    }
    return section("Conditions", markup.terms(terms), notes)
