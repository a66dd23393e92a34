"""The report. Each section is a function of the comparison, so that other reports can use it too."""

from html import escape

import numpy as np

from rtclean.channels.names import listing
from rtclean.decoding.trials import REST
from rtclean.evaluation import figures, markup, traces, wording
from rtclean.evaluation.advice import RULE, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import INK, short_name, tint
from rtclean.evaluation.markup import figure, section, text
from rtclean.evaluation.scalp import placed
from rtclean.evaluation.sources import Powers, above_rest
from rtclean.evaluation.tables import Table, label, score_table, snr_table
from rtclean.hints import command_line

ELECTRODES_PER_TABLE = 16


def render(c: Comparison, file: str) -> str:
    facts = wording.facts(c.document(file))
    parts = (part(c) for part in SECTIONS)
    return markup.document("rtclean evaluation", f"Artifact removal in {file}", facts, *parts)


def verdict(c: Comparison) -> str:
    parts = [text("h2", wording.headline(c)), text("p", c.advice.reason)]
    if (best := c.advice.method) and best != UNCLEANED:
        tiles = (
            f"<div>{text('dt', title)}{text('dd', value)}</div>" for title, value in wording.tiles(c, best)
        )
        parts += [f"<dl class=tiles>{''.join(tiles)}</dl>", text("code", _command(c, best))]
    parts += [text("p", caution, "caution") for caution in wording.cautions(c)]
    return f"<section id=verdict>{''.join(parts)}</section>\n"


def numbers(c: Comparison) -> str:
    parts = [figure(figures.bars, c, wording.decoder(c.task))] if figures.panels(c) else []
    parts.append(_table(score_table(c), c))
    parts += [text("p", line, "quiet") for line in (*wording.not_chosen(c), *wording.not_run(c))]
    return section("The methods side by side", *parts)


def time_courses(c: Comparison) -> str:
    parts = [figure(traces.overview, c, wording.OVERVIEW)]
    if len(c.results) > 1:
        parts.append(figure(traces.channel_traces, c, wording.CHANNEL_TRACES))
    if len(c.results) != 2 or c.truth:
        caption = wording.METHOD_TRACES + " The thin dark line is the true EEG." * bool(c.truth)
        parts.append(figure(traces.method_traces, c, caption))
    return section("Traces", *parts)


def spectrograms(c: Comparison) -> str:
    if len(c.results) < 2:
        return ""
    return section("Spectrograms", figure(figures.spectrograms, c, wording.SPECTROGRAMS))


def spectra(c: Comparison) -> str:
    judged = c.scene.during or c.scene.between
    return section("Spectra", figure(figures.spectra, c, wording.SPECTRA)) if judged else ""


def scalp(c: Comparison) -> str:
    excess = c.results[UNCLEANED].scores.channel_excess_db
    if not excess:
        return ""
    worst = sorted(excess, key=excess.__getitem__, reverse=True)[:3]
    largest = ", ".join(f"{short_name(name)} ({excess[name]:+.0f} dB)" for name in worst)
    caption = f"Largest at {largest}. {wording.SCALP}"
    unplaced = [name for name, known in zip(excess, placed(list(excess)), strict=True) if not known]
    if len(unplaced) == len(excess):
        caption += " With 10-20 channel names this is drawn on a head."
    elif unplaced:
        caption += f" Not drawn, for want of a 10-20 name: {listing(unplaced)}."
    if c.truth:
        caption += " Added artifacts fall on the scalp at random."
    return section("Where the artifacts are", figure(figures.scalp_maps, c, caption))


def sources(c: Comparison) -> str:
    before, shown = c.results[UNCLEANED].scores.log_power_by_kind, c.featured
    if not before:
        return ""
    after = shown.scores.log_power_by_kind if shown.method != UNCLEANED else None
    names = list(before[REST])
    groups = np.array_split(np.arange(len(names)), -(-len(names) // ELECTRODES_PER_TABLE))
    tables = [_source_table(c, before, after, [names[i] for i in group]) for group in groups]
    loudest = text("p", wording.loudest(before))
    return section("Artifacts by kind and electrode", loudest, *tables, text("p", wording.SOURCES, "quiet"))


def flicker(c: Comparison) -> str:
    if not c.results[UNCLEANED].scores.snr_ssvep:
        return ""
    return section("SNR_SSVEP", _table(snr_table(c), c), text("p", wording.SNR, "quiet"))


def p300(c: Comparison) -> str:
    if c.results[UNCLEANED].response is None:
        return ""
    return section("P300", figure(figures.responses, c, wording.P300))


def methods(c: Comparison) -> str:
    document = c.document("")
    given = [f"Setting: {key} = {value}" for key, value in document["settings"].items()]
    given += [f"Model of {method}: {path}" for method, path in c.models.items()]
    notes = text("h3", "Notes") + markup.bullets([*c.notes, *given]) if c.notes or given else ""
    terms = markup.terms({**wording.definitions(document), "The choice": RULE})
    return section("How this was measured", terms, notes)


# One that has nothing to show for a recording returns "".
SECTIONS = (verdict, numbers, flicker, p300, time_courses, spectrograms, spectra, scalp, sources, methods)


def _table(table: Table, c: Comparison) -> str:
    colour = figures.colours(c)
    rows = (
        f"<tr{' class=best' * (name == c.advice.method)}>"
        f'<th><i style="background:{colour.get(name, INK)}"></i>{escape(label(name))}</th>'
        f"{''.join(text('td', cell) for cell in cells)}</tr>"
        for name, cells in table.rows.items()
    )
    return markup.table([("Method", ""), *table.headings], rows)


def _source_table(c: Comparison, before: Powers, after: Powers | None, names: list[str]) -> str:
    signals = {"before": before} | ({f"after {c.featured.method}": after} if after else {})
    rows = []
    for kind in before:
        for when, powers in signals.items():
            cells = dict.fromkeys(names, "<td>–</td>") | {
                name: f'<td style="{tint(db)}">{round(db)}<small>{powers[kind][name]:.2f}</small></td>'
                for name, db in above_rest(powers[kind], before).items()
            }
            title = f"<th>{escape(kind)}{text('small', when)}</th>"
            row = title + "".join(cells[name] for name in names)
            rows.append(f"<tr{' class=first' * (when == 'before')}>{row}</tr>")
    headings = ((short_name(name), "reference" * (name in c.scene.eeg.refs)) for name in names)
    return markup.table([("Kind", ""), *headings], rows, "sources")


def _command(c: Comparison, method: str) -> str:
    words = ["run", "SOURCE", "--method", method]
    if refs := c.scene.eeg.refs:
        words += ["--refs", ",".join(refs)]
    if method in c.models:
        words += ["--model", c.models[method]]
    if not c.scene.settings.cleaning.prefilter:
        words.append("--no-prefilter")
    if factor := c.scene.settings.input.decimate:
        words += ["--decimate", str(factor)]
    return command_line(*words) + "  # and the stage settings listed below" * bool(c.scene.settings.stages)
