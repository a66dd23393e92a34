"""The report: one HTML file with no script, which fetches nothing. Functions here return markup."""

import shlex
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import Any

from rtclean.channels.names import listing
from rtclean.evaluation import figures, wording
from rtclean.evaluation.advice import RULE
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import INK, Drawing, as_address, colours, short_name
from rtclean.evaluation.results import UNCLEANED
from rtclean.evaluation.scalp import placed, scalp_maps
from rtclean.evaluation.tables import Table, label, score_table, snr_table

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(c: Comparison, file: str) -> str:
    document = c.document(file)
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    parts = (_verdict(c), _numbers(c), _traces(c), _spectra(c), _scalp(c), _snr(c), _methods(c, document))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Artifact removal in {escape(file)}</title>
<style>{style}</style>
</head>
<body>
<header>
{_text("p", "rtclean evaluation", "kicker")}
{_text("h1", f"Artifact removal in {file}")}
{_text("p", wording.facts(document), "quiet")}
</header>
{"".join(parts)}
</body>
</html>
"""


def _text(tag: str, text: str, kind: str = "") -> str:
    return f"<{tag}{f' class={kind}' * bool(kind)}>{escape(text)}</{tag}>"


def _section(title: str, *parts: str) -> str:
    return f"<section>{_text('h2', title)}{''.join(parts)}</section>\n"


def _figure(draw: Drawing, c: Comparison, caption: str) -> str:
    image = f'<img src="{as_address(draw, c)}" alt="{escape(caption)}">'
    return f"<figure>{image}{_text('figcaption', caption)}</figure>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_text('li', item) for item in items)}</ul>"


def _table(table: Table, c: Comparison) -> str:
    colour = colours(c)
    head = "".join(f"<th>{escape(title)}{_text('small', unit)}</th>" for title, unit in table.headings)
    rows = "".join(
        f"<tr{' class=best' * (name == c.advice.method)}>"
        f'<th><i style="background:{colour.get(name, INK)}"></i>{escape(label(name))}</th>'
        f"{''.join(_text('td', cell) for cell in cells)}</tr>"
        for name, cells in table.rows.items()
    )
    return f"<div class=wide><table><thead><tr><th>Method</th>{head}</tr></thead>{rows}</table></div>"


def _verdict(c: Comparison) -> str:
    parts = [_text("h2", wording.headline(c)), _text("p", c.advice.reason)]
    if (best := c.advice.method) and best != UNCLEANED:
        tiles = (
            f"<div>{_text('dt', title)}{_text('dd', value)}</div>" for title, value in wording.tiles(c, best)
        )
        parts += [f"<dl class=tiles>{''.join(tiles)}</dl>", _text("code", _command(c, best))]
    parts += [_text("p", caution, "caution") for caution in wording.cautions(c)]
    return f"<section id=verdict>{''.join(parts)}</section>\n"


def _command(c: Comparison, method: str) -> str:
    words = ["rtclean", "run", "SOURCE", "--method", method]
    if refs := c.scene.eeg.refs:
        words += ["--refs", ",".join(refs)]
    if method in c.models:
        words += ["--model", c.models[method]]
    if not c.scene.settings.cleaning.prefilter:
        words.append("--no-prefilter")
    return shlex.join(words) + "  # and the stage settings listed below" * bool(c.scene.settings.stages)


def _numbers(c: Comparison) -> str:
    raw, parts = c.results[UNCLEANED].scores, []
    if any(value is not None for value in (raw.error, raw.harm, raw.accuracy_percent)):
        parts.append(_figure(figures.bars, c, wording.decoder(c.task) if c.task else wording.NO_DECODER))
    parts.append(_table(score_table(c), c))
    parts += [_text("p", line, "quiet") for line in (*wording.not_chosen(c), *wording.not_run(c))]
    return _section("The methods side by side", *parts)


def _traces(c: Comparison) -> str:
    parts = [_figure(figures.overview, c, wording.OVERVIEW)]
    if len(c.results) > 1:
        parts.append(_figure(figures.channel_traces, c, wording.CHANNEL_TRACES))
    if len(c.results) != 2 or c.truth:
        caption = wording.METHOD_TRACES + " The thin dark line is the true EEG." * bool(c.truth)
        parts.append(_figure(figures.method_traces, c, caption))
    return _section("Traces", *parts)


def _spectra(c: Comparison) -> str:
    judged = c.scene.during or c.scene.between
    return _section("Spectra", _figure(figures.spectra, c, wording.SPECTRA)) if judged else ""


def _scalp(c: Comparison) -> str:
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
    return _section("Where the artifacts are", _figure(scalp_maps, c, caption))


def _snr(c: Comparison) -> str:
    if not c.results[UNCLEANED].scores.snr_ssvep:
        return ""
    return _section("SNR_SSVEP", _table(snr_table(c), c), _text("p", wording.SNR, "quiet"))


def _methods(c: Comparison, document: Mapping[str, Any]) -> str:
    terms = {**wording.definitions(document), "The choice": RULE}
    listed = "".join(_text("dt", term) + _text("dd", meaning) for term, meaning in terms.items())
    given = [f"Setting: {key} = {value}" for key, value in document["settings"].items()]
    given += [f"Model of {method}: {path}" for method, path in c.models.items()]
    notes = _text("h3", "Notes") + _list([*c.notes, *given]) if c.notes or given else ""
    return _section("How this was measured", f"<dl class=terms>{listed}</dl>", notes)
