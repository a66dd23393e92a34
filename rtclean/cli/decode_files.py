"""`rtclean decode` on recordings: their decisions, and the scores by their markers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rtclean.channels.names import listing
from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.command_scores import Tally, command_scores, describe, find_cues, flash_scores, tally
from rtclean.decoding.live import cleaning_warnings, with_warnings
from rtclean.decoding.readers import Fitted, WindowReader, make_reader
from rtclean.decoding.replay import Replay, write_decisions
from rtclean.decoding.settings import INTERVAL_S, KIND_DEFAULTS, CommandSettings
from rtclean.decoding.speller import Flash, Grid, find_flashes, flash_classes
from rtclean.decoding.trials import (
    cues,
    describe_markers,
    frequency_labels,
    is_rest,
    matched_classes,
    named_frequencies,
)
from rtclean.errors import UserError
from rtclean.io.marker_types import plain_marker
from rtclean.output import write_json
from rtclean.provenance import cleaned_how, is_offline
from rtclean.settings import Settings

REPORT_VERSION = 1


def decode_files(
    kind: str,
    paths: Sequence[str],
    fitted: Fitted,
    rule: CommandSettings,
    options: Mapping[str, Any],
    classes: Mapping[str, str],
    end: float | None,
    output: Path | None,
    report: Path | None,
    settings: Settings,
) -> None:
    """`options` go to `make_reader`. `classes` maps the text of a marker to its label."""
    if len(set(paths)) < len(paths):
        raise UserError("A recording is named twice, so it would count twice.")
    if unused := settings.unused_flags():
        raise UserError(unused[0])
    calibration = fitted if isinstance(fitted, Calibration) else None
    end = end or (calibration.settings.end if calibration else KIND_DEFAULTS[kind].get("end"))
    by_file: dict[str, list[Decision]] = {}
    tallies, flashes, files = [], [], []
    for path in paths:
        replay = Replay.of_file(path, settings, calibration.provenance if calibration else None)
        reader = make_reader(replay.sfreq, replay.ch_names, fitted, rule, replay.quality.at, **options)
        if strangers := sorted(set(classes.values()) - set(reader.labels)):
            raise UserError(
                f"--classes names {strangers[0]!r}, but the decoder has {listing(reader.labels)}."
            )
        _introduce(path, replay, calibration)
        by_file[path] = decisions = [
            decision
            for decision in with_warnings(replay.decisions(reader), print)
            if decision.label is not None or decision.scores is not None
        ]
        if not decisions:
            print(f"Warning: {path} gave no decision. It is shorter than a window, or marks no flash.")
        known = matched_classes(classes or (calibration.markers if calibration else {}), replay.markers)
        if isinstance(reader, WindowReader):
            tallies.append(_tally(path, replay, reader, decisions, known, end))
            n_choices = len(reader.labels) - len(reader.idle)
            scores = command_scores(tallies[-1:], n_choices)
        else:
            assert calibration is not None
            grid = Grid(options["grid"] or calibration.settings.grid)
            flashes.append((decisions, _known_flashes(replay, known, grid)))
            scores = flash_scores(flashes[-1:], replay.sfreq, len(grid.symbols))
        n_commands = sum(decision.command is not None for decision in decisions)
        print(f"Commands: {n_commands}.", *describe(scores))
        cleaning = replay.provenance.description() if replay.provenance else None
        files.append({"file": path, "cleaning": cleaning, "commands": n_commands, **scores})

    if flashes:
        total = flash_scores(flashes, replay.sfreq, len(grid.symbols))
    else:
        total = command_scores(tallies, n_choices)
    if len(paths) > 1:
        print(f"All {len(paths)} recordings:", *describe(total))
    if output:
        write_decisions(output, reader.scored, by_file)
    if report:
        about = {
            "version": REPORT_VERSION,
            "kind": kind,
            "labels": reader.scored,
            "threshold": reader.threshold,
        }
        write_json(report, {**about, **total, "files": files})
    if written := [str(path) for path in (output, report) if path]:
        print(f"Wrote {' and '.join(written)}.")


def _introduce(path: str, replay: Replay, calibration: Calibration | None) -> None:
    facts = f"{path}: {replay.duration:.0f} s at {replay.sfreq:g} Hz, {cleaned_how(replay.provenance)}."
    print(facts, *replay.notes, sep="\n  ", flush=True)
    if calibration:
        for warning in cleaning_warnings(path, replay.provenance, calibration):
            print(f"Warning: {warning}")
    elif is_offline(replay.provenance):
        print(f"Warning: {path} was cleaned offline, so a live signal may score otherwise.")
    if not replay.provenance and replay.cleaned_streams:
        print(f"The cleaned signal is {path.partition('#')[0]}#{replay.cleaned_streams[0]}.")


def _tally(
    path: str,
    replay: Replay,
    reader: WindowReader,
    decisions: Sequence[Decision],
    known: Mapping[str, str],
    end: float | None,
) -> Tally:
    """A marker starts a trial if it is `known`, or if it names a label."""
    texts = {text for _, text in cues(replay.markers)}
    named = frequency_labels(replay.markers, named_frequencies(reader.labels))
    named |= {plain_marker(label): label for label in reader.labels} | dict(known)
    labels = {text: label for text, label in named.items() if label in set(reader.labels) - set(reader.idle)}
    trials = find_cues(replay.markers, replay.sfreq, replay.duration, labels, end)
    found = tally(decisions, reader.labels, trials, reader.decoder.size / replay.sfreq, INTERVAL_S)
    if not trials and not all(map(is_rest, texts)):
        print(
            f"Warning: {path} is not scored, since no marker names one of {listing(reader.labels)}. "
            f"{describe_markers(replay.markers)} Say what they stand for with --classes."
        )
        return found._replace(n_false=0, rest_s=0.0)
    return found


def _known_flashes(replay: Replay, classes: Mapping[str, str], grid: Grid) -> list[Flash]:
    try:
        return find_flashes(replay.markers, flash_classes(replay.markers, classes), grid)
    except UserError:  # the markers do not say which flashes were targets
        return []
