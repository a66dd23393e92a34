"""A BIDS derivative: a folder that mirrors a data set, with each recording cleaned."""

from __future__ import annotations

import hashlib
import json
import shlex
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtclean import __version__
from rtclean.channels.names import listing
from rtclean.errors import UserError
from rtclean.io.bids import (
    Row,
    folders_of,
    is_fetched,
    read_json,
    read_tsv,
    recordings_in,
    sidecars_of,
    tsv_text,
)
from rtclean.io.bids_writing import BIDS_VERSION, FORMATS, beside, write_run
from rtclean.io.recording import Recording
from rtclean.io.writing import files_of
from rtclean.methods.model_file import find_model
from rtclean.output import remove_unfinished, write_json, written_whole
from rtclean.settings import Settings

# The key in each output's eeg.json that says how it was made. It is written last, and so marks it as done.
RECORD = "rtclean"
DESCRIPTION = "dataset_description.json"
# The endings of the files that describe several recordings, and that cleaning leaves true.
_SHARED = (
    *("participants.tsv", "participants.json", "sessions.tsv", "sessions.json", "scans.json"),
    *("electrodes.tsv", "electrodes.json", "coordsystem.json"),
)
_README = """\
The EEG recordings of a BIDS data set, with muscle and eye artifacts removed by rtclean.
Each has the name, the events and the channels of its source.
References, bad channels and other sensors are not cleaned.
dataset_description.json gives the version and the settings, and each eeg.json gives the filters.
"""


class Derivative:
    """The folder `out`, for the data set at `root`. Nothing is written until `describe` is called.

    Attributes:
        recipe: The version and the flags that decide what an output holds.
        targets: The output of each recording.
    """

    def __init__(self, root: str, out: str, kind: str | None, settings: Settings, as_live: bool) -> None:
        self.root, self.out = Path(root).expanduser(), Path(out).expanduser()
        kind = kind or FORMATS[0]
        if kind not in FORMATS:
            raise UserError(f"BIDS does not allow --format {kind}. Choose {' or '.join(FORMATS)}.")
        if settings.input.labels or settings.input.sfreq:
            raise UserError("With --labels or --sfreq, the BIDS tables would not fit. Correct the data set.")
        self.recipe = _recipe(settings, kind, as_live)
        self.targets = {
            source: self.out / source.relative_to(self.root).with_suffix(f".{kind}")
            for source in recordings_in(self.root)
        }
        self._check_place()

    def missing(self, overwrite: bool) -> dict[Path, Path]:
        """The `targets` that are still to be made. Refuses to mix them with outputs made otherwise."""
        sidecars = {target.with_suffix(".json"): source for source, target in self.targets.items()}
        done = set()
        for sidecar in sorted(self.out.glob("sub-*/**/*_eeg.json")):
            source = sidecars.get(sidecar)
            record = _finished(sidecar)
            if not record or (overwrite and source):
                continue
            remedy = "Pass --overwrite to clean everything again" if source else "Delete it"
            if record["Settings"] != self.recipe:
                raise UserError(
                    f"{sidecar.with_suffix('')} was made with other settings. {remedy}, or choose another "
                    f"folder.\n  Then: {record['Settings']}\n  Now:  {self.recipe}"
                )
            if source and _fingerprint(source) not in (None, record["Source"]):
                raise UserError(
                    f"{source} or its tables have changed since {self.targets[source]} was made. "
                    "Delete that output to clean it again, or pass --overwrite to clean everything again."
                )
            done.add(source)
        missing = {source: target for source, target in self.targets.items() if source not in done}
        remove_unfinished(*missing.values())
        return missing

    def outdated(self) -> list[Path]:
        """The outputs that still have other settings, because --overwrite failed on them or was stopped."""
        records = {target: _finished(target.with_suffix(".json")) for target in self.targets.values()}
        return [target for target, record in records.items() if record and record["Settings"] != self.recipe]

    def describe(self) -> None:
        """Write the files that belong to no one recording. The scans tables list the outputs that exist."""
        source = read_json(list(self.root.glob(DESCRIPTION)))
        about = {"Name": f"{source.get('Name', 'EEG')}, cleaned by rtclean", "BIDSVersion": BIDS_VERSION}
        about |= {key: source[key] for key in ("License", "HEDVersion") if key in source}
        # No link to the source's folder, since a path names a user or a computer.
        sources = {"SourceDatasets": [{"DOI": source["DatasetDOI"]}]} if source.get("DatasetDOI") else {}
        made = {"Name": "rtclean", "Version": __version__, "Description": self.recipe}
        whole = about | sources | self._description() | {"DatasetType": "derivative", "GeneratedBy": [made]}
        _update(self.out / DESCRIPTION, _json(whole))
        if not any(self.out.glob("README*")):
            _update(self.out / "README", _README.encode())
        folders = {folder for source in self.targets for folder in source.relative_to(self.root).parents}
        for folder in sorted(folders):
            for file in (self.root / folder).iterdir():
                ending = file.name.rpartition("_")[2]
                if ending in _SHARED and is_fetched(file):
                    _update(self.out / folder / file.name, file.read_bytes())
                elif ending == "scans.tsv" and is_fetched(file):
                    self._write_scans(file, self.out / folder / file.name)

    def _write_scans(self, table: Path, copy: Path) -> None:
        """The rows of the recordings that have been cleaned, under their new endings."""
        rows = {}
        for row in read_tsv(table, "filename"):
            target = self.targets.get(table.parent / row["filename"])
            if target and target.exists():
                rows[target] = row | {"filename": target.relative_to(copy.parent).as_posix()}
        if rows:
            _update(copy, tsv_text(list(rows.values())).encode())

    def _description(self) -> dict[str, Any]:
        """The folder's own, to which people may have added."""
        return read_json(list(self.out.glob(DESCRIPTION)))

    def _check_place(self) -> None:
        example = f"Give a folder of its own, such as -o {self.root / 'derivatives' / 'rtclean'}."
        root, out = self.root.resolve(), self.out.resolve()
        if out.is_file() or (out.suffix[1:].lower() in (*FORMATS, "fif", "csv") and not out.is_dir()):
            raise UserError(f"{self.root} is a BIDS data set, so -o cannot be a file. {example}")
        inside = out.is_relative_to(root) and not out.is_relative_to(root / "derivatives")
        linked = any(to.parent.resolve() == source.parent.resolve() for source, to in self.targets.items())
        if inside or linked:
            raise UserError(f"{self.out} is part of the data set, and an input is never changed. {example}")
        makers = self._description().get("GeneratedBy")
        ours = isinstance(makers, list) and any(
            one.get("Name") == "rtclean" for one in makers if isinstance(one, dict)
        )
        taken = sorted(
            file.name for pattern in (DESCRIPTION, "participants.*", "sub-*") for file in out.glob(pattern)
        )
        if taken and not ours:
            raise UserError(f"{self.out} holds {listing(taken, 3)}, which rtclean did not make. {example}")


def write_derived(source: Path, target: Path, cleaned: Recording, recipe: str) -> list[str]:
    """Write a cleaned recording with its source's tables. Returns notes on what the format could not hold."""
    fingerprint = _fingerprint(source)
    sidecars = sidecars_of(source)
    channels = read_tsv(sidecars["channels.tsv"][-1]) if "channels.tsv" in sidecars else []
    legends = {
        name: read_json(sidecars[name]) for name in ("events.json", "channels.json") if name in sidecars
    }
    about = read_json(sidecars.get("eeg.json", []))
    about.pop(RECORD, None)  # the source may be a derivative too
    ratio = cleaned.sfreq / cleaned.mne_raw.info["sfreq"]
    for row in cleaned.event_table:
        if ratio != 1 and "sample" in row:
            with suppress(ValueError, OverflowError):
                row["sample"] = str(round(float(row["sample"]) * ratio))
    if "electrodes.tsv" in sidecars:
        cleaned = replace(cleaned, mne_raw=None)  # the positions are in that table, and not in the header too

    notes = write_run(target, cleaned, about, channels)
    tables = ["channels.tsv", "events.tsv"] if cleaned.event_table or cleaned.markers else ["channels.tsv"]
    for name, legend in legends.items():
        if name.replace(".json", ".tsv") in tables:
            _update(beside(target, name), _json(legend))
    _copy_stimuli(source, target, cleaned.event_table)
    # An earlier run may have left another format, or events that the source has since lost.
    earlier = {file for kind in FORMATS for file in files_of(target.with_suffix(f".{kind}"))}
    earlier.add(beside(target, "events.tsv"))
    for file in earlier - {*files_of(target), *(beside(target, name) for name in tables)}:
        file.unlink(missing_ok=True)
    # People may edit the tables, to mark a bad channel, so only the samples have their size noted.
    samples = files_of(target)[-1]
    files = [*(file.name for file in files_of(target)), *(beside(target, name).name for name in tables)]
    record = {
        "Settings": recipe,
        "Source": fingerprint,
        "Files": files,
        "Bytes": {samples.name: samples.stat().st_size},
    }
    sidecar = beside(target, "eeg.json")
    write_json(sidecar, read_json([sidecar]) | {RECORD: record})
    return notes


def _copy_stimuli(source: Path, target: Path, events: Sequence[Row]) -> None:
    """Those that the events name, since BIDS requires them to be in the same data set."""
    for name in {Path(row["stim_file"]) for row in events if "stim_file" in row}:
        if name.anchor or ".." in name.parts:
            continue
        file, copy = (folders_of(recording)[0] / "stimuli" / name for recording in (source, target))
        if file.is_file() and is_fetched(file) and not copy.exists():
            with written_whole(copy) as scratch:
                shutil.copyfile(file, scratch)


def _finished(sidecar: Path) -> dict[str, Any] | None:
    """The record in an output's eeg.json, if that output is there and whole."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = read_json([sidecar])[RECORD]
        files = [sidecar.with_name(name) for name in record["Files"]]
        whole = all(sidecar.with_name(name).stat().st_size == size for name, size in record["Bytes"].items())
        if whole and all(file.stat().st_size for file in files):
            return {"Settings": record["Settings"], "Source": record["Source"]}
    return None


def _fingerprint(source: Path) -> str | None:
    """Changes with a recording or its tables, but not with their place. None if they are not all here.

    Only the start of a long file is read, so that a second run is quick.
    """
    sidecars = sidecars_of(source)
    files = [source, *(source.with_suffix(part) for part in (".eeg", ".vmrk", ".fdt"))]
    files += [file for name in ("eeg.json", "channels.tsv", "events.tsv") for file in sidecars.get(name, [])]
    if not all(map(is_fetched, files)):
        return None
    digest = hashlib.sha256()
    for file in filter(Path.exists, files):
        with file.open("rb") as opened:
            digest.update(b"%d " % file.stat().st_size + opened.read(-1 if file.suffix == ".tsv" else 2**20))
    return digest.hexdigest()[:16]


def _recipe(settings: Settings, kind: str, as_live: bool) -> str:
    """The same text for the same settings, however they were given. It holds no path."""

    def known_by_content(model: str | Path) -> str:
        path = find_model(model)
        return f"{path.name}@{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}"

    in_use = settings.stages_in_use()
    stages = {name: dict(sorted(settings.stages[name].items())) for name in in_use if name in settings.stages}
    for values in stages.values():
        if values.get("model"):
            values["model"] = known_by_content(values["model"])
    model = settings.cleaning.model
    plain = replace(settings, stages=stages).changed(
        method=",".join(name for name in in_use if name != "prefilter"),
        model=model and known_by_content(model),
    )
    flags = [*plain.cleaning_flags(), *plain.input_flags(), "--format", kind]
    if settings.input.unit:
        flags += ["--unit", settings.input.unit]
    if as_live:
        flags.append("--as-live")
    return f"rtclean {__version__} {shlex.join(flags)}"


def _json(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=2) + "\n").encode()


def _update(path: Path, content: bytes) -> None:
    """Write the file unless it has this content already."""
    if not path.is_file() or path.read_bytes() != content:
        with written_whole(path) as scratch:
            scratch.write_bytes(content)
