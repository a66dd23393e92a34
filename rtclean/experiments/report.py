"""`report.html`: the result, raw beside cleaned, with the figures of `rtclean evaluate`."""

from collections import defaultdict
from typing import Any

from rtclean.evaluation.markup import templates
from rtclean.evaluation.page import sections
from rtclean.evaluation.paragraph import Run, methods_paragraph
from rtclean.experiments.results import Result, SessionAnalysis
from rtclean.service.monitoring.terminal import electrodes, percentiles, samples

FIGURES = (
    sections.sources,
    sections.p300,
    sections.traces,
    sections.spectrograms,
    sections.spectra,
    sections.scalp,
)

Row = dict[str, Any]


def headline(result: Result) -> str:
    raw = result["raw"]
    cleaned = result["cleaned"]
    if result["accuracy"] is not None:
        context = f"chance {result['chance']:.1f}%"
        if "accuracy" in raw:
            context += f"; raw {raw['accuracy']:.1f}%"
        text = f"Accuracy {result['accuracy']:.1f}% ({context}), "
        if result["beats_guessing"]:
            text += f"{result['itr_bits_per_min']:.1f} bit/min"
        else:
            text += "which guessing could give"
    elif cleaned.get("power_ratio") and raw.get("power_ratio"):
        change = f"from {raw['power_ratio']:.1f} to {cleaned['power_ratio']:.1f}"
        text = f"Cleaning took the artifacts' power ratio {change}"
    else:
        text = "No score"
    return f"{text}, simulated" if result["simulated"] else text


def render(analysis: SessionAnalysis) -> str:
    result, protocol = analysis.result, analysis.session.protocol
    service = result["service"]
    verdicts = {name: electrode["verdict"] for name, electrode in result["electrodes"].items()}
    raw_choices = iter(result["raw"].get("choices", ()))  # one for each live trial that counts
    trials = [
        trial | {"raw_choice": next(raw_choices, None) if trial["choice"] and not trial["spoilt"] else None}
        for trial in result["trials"]
    ]
    simulated = "The EEG was simulated." if result["simulated"] else ""
    return templates.get_template("experiment.html").render(
        result=result,
        headline=headline(result),
        by_rounds=_paired(result, "by_rounds"),
        by_sound=_paired(result, "by_sound"),
        comparison=analysis.comparison,
        figures=FIGURES,
        trials=trials,
        clenches=any(getattr(block, "clench", False) for block in protocol.blocks),
        electrodes=electrodes(verdicts) if verdicts else None,
        samples=samples(defaultdict(int, service)) if "samples_in" in service else None,  # 0.2.0 counted less
        latency=percentiles(service["latency_ms"]) if "latency_ms" in service else None,
        paragraph=methods_paragraph([[Run(**result["cleaning"])]], simulated),
    )


def _paired(result: Result, key: str) -> list[tuple[Row, Row]]:
    """Each row of a table, raw and cleaned. The raw rows are empty if the two tables do not match."""
    raw = result["raw"].get(key, [])
    cleaned = result["cleaned"].get(key, [])
    if len(raw) != len(cleaned):
        return [({}, row) for row in cleaned]
    return list(zip(raw, cleaned, strict=True))
