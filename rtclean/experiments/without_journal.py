"""What is known of a session whose recording has no journal, as those of rtclean 0.2.0 have none.

Its markers give the trials. Its `result.json`, if it got as far as that, is the only record of the rest.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rtclean.channels.declared import described_channels
from rtclean.chunk import StampedMarker
from rtclean.decoding.speller import SYMBOL
from rtclean.decoding.trials import REST, TRIAL
from rtclean.errors import UserError
from rtclean.evaluation.paragraph import Run
from rtclean.experiments.folder import PROTOCOL, RESULT
from rtclean.experiments.protocol import Cursor, Prompt, Protocol, Speller
from rtclean.experiments.schedule import plan
from rtclean.io.xdf_streams import XdfFile
from rtclean.provenance import Provenance
from rtclean.service.recorder import CLEAN, RAW
from rtclean.text import split_list

DROPPED = "rtclean:dropped "
BY_CHANCE = ("chance", "p_value", "itr_bits_per_min", "by_rounds")  # what depends on the number of choices

Facts = dict[str, Any]


def stream_facts(file: XdfFile) -> Facts:
    """Those that the streams' headers give."""
    raw, clean = file.streams[RAW], file.streams[CLEAN]
    provenance = Provenance.stated_in(clean.description) or Provenance("none")
    return {
        "simulated": clean.info.findtext("source_id", "").endswith(":sim"),
        "mains": None,
        "cleaning": Run(provenance=provenance, sfreq=clean.sfreq, version="0.2.0").model_dump(),
        "service": {
            "source": raw.name,
            "sfreq": clean.sfreq,
            "ch_names": [channel.name for channel in described_channels(clean.info, clean.n_channels)],
            "refs": split_list(provenance.refs or ""),
            "method": provenance.method,
            "delay_ms": float(clean.description.get("delay_ms", 0)),
            "mains": None,
            "events": [],
        },
    }


def stored_result(folder: Path, protocol: Protocol) -> dict[str, Any]:
    """Empty if a kill or a full disk left none."""
    try:
        stored = json.loads((folder / RESULT).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    if protocol.kind == "p300" and protocol.freqs and "choices" in stored["cleaned"]:
        # 0.2.0 counted the flickers where it should have counted the speller's symbols.
        for scores in (stored, stored["raw"], stored["cleaned"]):
            for key in BY_CHANCE:
                scores.pop(key, None)
    return stored


def follow(
    protocol: Protocol, markers: Sequence[StampedMarker], stored: dict[str, Any], facts: Facts
) -> list[Facts]:
    """Adds to `facts`, and returns each trial's entry, as a journal would have had them."""
    timing = stored.get("timing", {})
    facts |= {key: stored[key] for key in ("ended", "complete", "electrodes", "service") if key in stored}
    facts["cleaning"]["version"] = stored.get("rtclean", facts["cleaning"]["version"])
    planned = {trial.steps[0].markers[0]: trial for block in plan(protocol) for trial in block}
    firsts = [i for i, (_, text) in enumerate(markers) if text.startswith(TRIAL)]
    rows = stored.get("trials", [])
    entries = []
    for n, first in enumerate(firsts):
        own = markers[first : firsts[n + 1] if n + 1 < len(firsts) else None]
        start, name = own[0]
        if name not in planned:
            raise UserError(f"{PROTOCOL} has fewer trials than the session had, so it is not this session's.")
        trial = planned[name]
        row = rows[n] if n < len(rows) else {}
        texts = [text for _, text in own]
        dropped = [int(text.removeprefix(DROPPED)) for text in texts if text.startswith(DROPPED)]
        entries.append(
            {
                "block": trial.block,
                "cue": row.get("cue", _cue(protocol, trial.block, texts)),
                "start": start,
                "task": None,
                "end": start + trial.seconds,
                "seconds": trial.seconds,
                "dropped": row.get("dropped_frames", sum(dropped)),
                "refresh": timing.get("refresh_hz") or 0.0,
                "choice": row.get("choice"),
                "spoilt": row.get("spoilt") or "",
                "contrast": timing.get("contrast"),
            }
        )
    return entries


def _cue(protocol: Protocol, number: int, texts: Sequence[str]) -> str:
    """From a trial's markers, since a later release may plan another order from the same seed."""
    block = protocol.blocks[number - 1]
    if isinstance(block, Speller):
        return next((text.removeprefix(SYMBOL).strip() for text in texts if text.startswith(SYMBOL)), "")
    if isinstance(block, Prompt):
        possible = [cue.marker for cue in block.cues]
    elif isinstance(block, Cursor):
        possible = [block.up, block.down]
    else:
        possible = [f"{freq:g}" for freq in protocol.freqs]
    marked = [text for text in texts if text in possible]
    return min(marked, key=lambda text: text == REST, default="")  # every trial also ends with `rest`


def keeping(stored: Any, new: Any) -> Any:
    """The new result, with every value that was stored. A figure that was published then stays as it was."""
    if isinstance(stored, dict) and isinstance(new, dict):
        return {key: keeping(stored.get(key), new.get(key)) for key in new | stored}
    return new if stored is None else stored
