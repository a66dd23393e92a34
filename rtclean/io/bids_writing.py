"""Writes one recording with the tables that BIDS wants beside it, for a raw data set or a derivative."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtclean.io.bids import MISSING, Row, entities_of, tsv_text
from rtclean.io.bids_reading import KINDS, kind_of, rows_for
from rtclean.io.recording import Recording
from rtclean.io.write_brainvision import stored_name
from rtclean.io.write_edf import edf_labels
from rtclean.io.writing import write_format
from rtclean.output import write_json, write_text, written_whole

BIDS_VERSION = "1.10.0"
FORMATS = ("vhdr", "edf")  # those of ours that BIDS allows
_TYPES = {kind.lower(): name for name, kind in reversed(KINDS.items())}  # the first for each kind


def write_run(
    path: Path,
    recording: Recording,
    about: Mapping[str, Any] | None = None,
    channels: Sequence[Row] = (),
) -> list[str]:
    """Write a recording in flat memory, with its eeg.json, channels.tsv and events.tsv. `path` appears last.

    Files that exist are replaced. Returns notes on what the format could not hold.

    Args:
        path: Such as ROOT/sub-01/eeg/sub-01_task-rest_eeg.vhdr, or .edf.
        recording: Its samples are read once. The events are its `event_table`, or else its markers.
        about: Keys for eeg.json, such as EEGReference. Those that the recording shows are filled in.
        channels: More columns for channels.tsv, in rows that have a `name`.
    """
    with written_whole(path) as scratch:
        notes = write_format(scratch, recording, path.parent)
        channels = _channel_rows(path, recording, channels)
        write_text(beside(scratch, "channels.tsv"), tsv_text(channels))
        if events := recording.event_table or _event_rows(recording):
            write_text(beside(scratch, "events.tsv"), tsv_text(events))
        write_json(beside(scratch, "eeg.json"), _about(path, recording, about or {}, channels))
    return notes


def beside(recording: Path, ending: str) -> Path:
    """A recording's own sidecar, such as its "events.tsv"."""
    return recording.with_name(f"{recording.name.rpartition('_')[0]}_{ending}")


def _event_rows(recording: Recording) -> list[Row]:
    return [
        {
            "onset": str(sample / recording.sfreq),
            "duration": str(recording.durations.get((sample, text), 0.0)),
            "trial_type": text,
            "sample": str(sample),
        }
        for sample, text in recording.markers
    ]


def _channel_rows(path: Path, recording: Recording, table: Sequence[Row]) -> list[Row]:
    names = [channel.name for channel in recording.channels]
    labels = edf_labels(recording.channels) if path.suffix == ".edf" else map(stored_name, names)
    refs = recording.description.get("refs", "").split(",")
    low, high = recording.history.band
    rows = []
    for channel, label, given in zip(recording.channels, labels, rows_for(names, table), strict=True):
        bids_type = _TYPES.get(channel.kind.lower(), "MISC")
        if kind_of(given) == kind_of({"type": bids_type}) or given.get("type") == "REF":
            bids_type = given["type"].upper()  # it may say more, as VEOG does
        first = {"name": label, "type": bids_type, "units": channel.unit}  # BIDS sets their order
        row = first | given | first | {"status": "bad" if channel.bad else "good"}
        if channel.kind == "EEG" and channel.name not in refs and not channel.bad:
            if low > 0:
                row["low_cutoff"] = _narrower(max, low, row.get("low_cutoff"))
            if high < math.inf:
                row["high_cutoff"] = _narrower(min, high, row.get("high_cutoff"))
        if "sampling_frequency" in row:
            row["sampling_frequency"] = str(recording.sfreq)
        rows.append(row)
    return rows


def _narrower(choose: Callable[[float, float], float], cutoff: float, stated: str | None) -> str:
    """The cutoff that counts, of ours and the one that a table stated. `choose` is max or min."""
    try:
        return f"{choose(cutoff, float(stated or '') or cutoff):g}"
    except ValueError:
        return f"{cutoff:g}"


def _about(
    path: Path, recording: Recording, given: Mapping[str, Any], channels: Sequence[Row]
) -> dict[str, Any]:
    required = dict.fromkeys(("EEGReference", "PowerLineFrequency", "SoftwareFilters"), MISSING)
    about: dict[str, Any] = {"TaskName": entities_of(path).get("task", MISSING), **required, **given}
    about["SamplingFrequency"] = recording.sfreq
    about["RecordingDuration"] = recording.n_samples / recording.sfreq
    if recording.mains:
        about["PowerLineFrequency"] = recording.mains
    about.pop("MiscChannelCount", None)  # an older spelling
    counts = Counter(row["type"] for row in channels)
    counts["Trigger"] = counts["TRIG"]
    about |= {f"{name}ChannelCount": counts[name] for name in ("EEG", "EOG", "ECG", "EMG", "MISC", "Trigger")}
    if recording.description.get("prefilter") == "true":
        low, high = recording.history.band
        earlier = about["SoftwareFilters"] if isinstance(about["SoftwareFilters"], dict) else {}
        own = {
            "HighpassHz": low,
            "LowpassHz": min(high, recording.sfreq / 2),
            "NotchesHz": recording.history.notches,
            "ZeroPhase": recording.description.get("mode") == "offline",
        }
        about["SoftwareFilters"] = earlier | {"rtclean": own}
    return about
