"""Sessions as a BIDS data set of their raw signals, to be shared.

No name of a computer or a person may get in. So nothing is copied from a stream's header, a path, a title
or a note, and the only free text is the protocol's cues and the channels' names.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean import __version__
from rtclean.decoding.trials import SPOILT, TRIAL
from rtclean.experiments.group import person_of
from rtclean.experiments.protocol import PACKAGED, SOUNDS, Protocol, load_protocol
from rtclean.experiments.recorded import SOUND, RecordedSession
from rtclean.experiments.recording import nearest_rows
from rtclean.experiments.schedule import sound_name
from rtclean.io.bids import MISSING, Row, read_tsv, tsv_text
from rtclean.io.bids_writing import BIDS_VERSION, beside, write_run
from rtclean.io.recording import Recording
from rtclean.io.xdf import read_xdf
from rtclean.output import write_json, write_text
from rtclean.service.recorder import RAW

GAP = "BAD boundary"  # MNE drops the epochs that cross it
README = """\
The raw EEG of sessions that were run with `rtclean experiment`. `rtclean clean` removes its artifacts.
Each events.tsv has the cues, and the events.json beside it explains them.
"""
EVENTS = {
    "trial_type": {
        "Description": "A cue, such as `left` or a flicker's frequency in Hz, which lasts until its task "
        f"ends; `rest`; a trigger's code; `{GAP}` where samples are missing; or a marker that begins with "
        f"`rtclean:`. `{TRIAL} N` begins a trial. If `{SPOILT}` follows, the trial was interrupted, and "
        "its cue is left out."
    },
    "sample": {"Description": "The event's sample, counted from 0."},
    "block": {"Description": "The part of the session, counted from 1."},
    "choice": {"Description": "What the decoder made of the cued trial that begins here."},
}


def labels_of(folders: Sequence[Path]) -> dict[Path, list[str]]:
    """Each folder's `sub-` and, if anybody came twice, its `ses-`.

    A folder may be named after its person, so only a number is taken from it, and only if all have their own.
    """
    persons = {folder: person_of(folder) for folder in folders}
    numbers = {}
    for person in persons.values():
        numbered = re.fullmatch(r"(?:subject|subj|sub|participant|s|p)[-_ ]?([0-9]+)", person)
        numbers[person] = f"{int(numbered[1]):02}" if numbered else ""
    if "" in numbers.values() or len(set(numbers.values())) < len(numbers):
        numbers = {person: f"{n:02}" for n, person in enumerate(numbers, 1)}
    visits: Counter[str] = Counter()
    labels = {}
    for folder, person in persons.items():
        visits[person] += 1
        labels[folder] = [f"sub-{numbers[person]}"]
        if len(numbers) < len(folders):
            labels[folder].append(f"ses-{visits[person]}")
    return labels


def write_session(root: Path, labels: Sequence[str], session: RecordedSession) -> tuple[Path, list[str]]:
    """Returns the file, and notes for the user."""
    recorded = read_xdf(session.recording, str(RAW), None)
    events, notes = _events(session, recorded)
    recording = Recording(
        sfreq=recorded.sfreq,
        channels=tuple(replace(channel, unit="µV") for channel in recorded.channels),  # XDF spells it out
        n_samples=recorded.n_samples,
        chunks=recorded.chunks,
        mains=session.facts["service"]["mains"],
        event_table=events,
    )
    markers = [(int(event["sample"]), event["trial_type"]) for event in events]
    durations = {marker: float(event["duration"]) for marker, event in zip(markers, events, strict=True)}
    path = root.joinpath(*labels, "eeg", "_".join([*labels, f"task-{_task(session.protocol)}", "eeg.vhdr"]))
    about = {"RecordingType": "continuous", "SoftwareVersions": f"rtclean {__version__}"}
    if session.facts["simulated"]:
        about["TaskDescription"] = "Simulated: no person or amplifier took part."
    notes += write_run(path, replace(recording, markers=markers, durations=durations), about)
    if events:
        write_json(beside(path, "events.json"), EVENTS)
    return path, notes


def describe(root: Path) -> None:
    """Write the files of the whole data set. What the user has added to them is kept."""
    if not (root / "dataset_description.json").exists():
        about = {"Name": "Sessions of rtclean experiment", "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
        made = {"GeneratedBy": [{"Name": "rtclean", "Version": __version__}]}
        write_json(root / "dataset_description.json", about | made)
    if not any(root.glob("README*")):
        write_text(root / "README", README)
    table = root / "participants.tsv"
    rows = {row["participant_id"]: row for row in read_tsv(table, "participant_id")} if table.exists() else {}
    for folder in root.glob("sub-*/"):
        rows.setdefault(folder.name, {"participant_id": folder.name})
    write_text(table, tsv_text([rows[name] for name in sorted(rows)]))


def _task(protocol: Protocol) -> str:
    """The name of the packaged protocol with this title, or else the kind of its decoder or its task."""
    for name, path in PACKAGED.items():
        if load_protocol(path, check=False).title == protocol.title:
            return name.replace("-", "")
    return protocol.kind or protocol.blocks[0].task


def _events(session: RecordedSession, recorded: Recording) -> tuple[list[Row], list[str]]:
    """The rows of events.tsv, and a note if some markers are not among them."""
    assert recorded.timestamps
    stamps = np.concatenate([*recorded.timestamps()])
    sfreq = recorded.sfreq
    files = dict.fromkeys(sound_name(cue) for cue in session.protocol.cues() if cue.sound not in SOUNDS)
    renamed = {SOUND + name: f"{SOUND}file {n}" for n, name in enumerate(files, 1)}
    events: list[Row] = []

    def add(sample: int, text: str, seconds: float = 0.0, block: object = MISSING, choice: str = "") -> None:
        if 0 <= sample < recorded.n_samples:
            timing = {"onset": str(sample / sfreq), "duration": f"{seconds:.3f}"}
            more = {"sample": str(sample), "block": str(block), "choice": choice or MISSING}
            events.append(timing | {"trial_type": renamed.get(text, text)} | more)

    for trial in session.trials:
        markers = trial.markers()
        if trial.spoilt:
            markers = [marker for marker in markers if marker[1].startswith(TRIAL)]
            markers += [(at, SPOILT) for at, _ in markers]
        start, stop = trial.span
        samples = nearest_rows(stamps, sfreq, [at for at, _ in markers])
        for sample, (at, text) in zip(samples, markers, strict=True):
            is_cue = text == trial.cue and at < stop and (text != "rest" or at == start)
            # What was spelt freely may be a name.
            choice = trial.choice if trial.cue and text.startswith(TRIAL) and not trial.spoilt else None
            add(sample, text, stop - at if is_cue else 0.0, trial.block, choice or "")
    for sample in recorded.gaps:
        add(sample, GAP)

    ours = {text for trial in session.trials for _, text in trial.markers()} | {"rest"}
    others = [(at, text) for at, text in recorded.markers if text not in ours and "rtclean:" not in text]
    codes = [(at, text) for at, text in others if re.fullmatch(r"[0-9]{1,8}", text)]
    for sample, text in codes:
        add(sample, text)
    notes = []
    if n_texts := len(others) - len(codes):
        notes.append(f"Left out {n_texts} text marker(s) from other programs, since they might hold names.")
    return sorted(events, key=lambda event: int(event["sample"])), notes
