"""Streams a scene through each method, as the service would, and gathers the results."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rtclean.cleaner import Cleaner
from rtclean.decoding.scores import standard_error
from rtclean.errors import UserError
from rtclean.evaluation.advice import UNCLEANED, Advice, advise
from rtclean.evaluation.paragraph import Run
from rtclean.evaluation.results import Excerpt, Result, Scorer
from rtclean.evaluation.scene import Scene
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.task import Task
from rtclean.methods import stage_class
from rtclean.methods.model_file import method_of
from rtclean.offline.as_live import split_at_gaps
from rtclean.offline.clean_file import Findings
from rtclean.text import split_list

FORMAT = "rtclean-evaluation"
VERSION = 1
DEFAULT_METHODS = ("wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica")
CHUNKS_PER_S = 32  # about what an amplifier sends; a method's processor time depends on it

Progress = Callable[[str, float], None]  # takes a method's name, and the share of all the work that is done


class Output(NamedTuple):
    """What a method made of a scene's recording."""

    method: str
    data: np.ndarray  # (samples, EEG channels) in µV, sample for sample as a `Cleaner` returns it
    delay: float = 0.0  # seconds
    cpu_percent: float | None = None
    run: Run | None = None


@dataclass(frozen=True)
class Comparison:
    scene: Scene
    excerpt: Excerpt
    results: dict[str, Result]  # the uncleaned signal first
    truth: Result | None  # the recording before artifacts were added
    task: dict[str, Any] | None
    accuracy_margin: float | None  # the standard error, in points; None unless a decoder beats guessing
    advice: Advice
    notes: list[str]
    runs: dict[str, Run]  # by method, the uncleaned signal first
    models: dict[str, str] = field(default_factory=dict)  # the user's model, for each method that took it
    skipped: dict[str, str] = field(default_factory=dict)  # method -> why it did not run

    @property
    def raw(self) -> Result:
        return self.results[UNCLEANED]

    @property
    def featured(self) -> Result:
        """The method that is shown in detail: the advised one, or else the one with the lowest error."""
        if self.advice.method and self.advice.method != UNCLEANED:
            return self.results[self.advice.method]
        cleaned = [result for name, result in self.results.items() if name != UNCLEANED]
        return min(cleaned, key=lambda result: result.evidence.error or 0, default=self.raw)

    def label(self, method: str) -> str:
        return self.scene.filtering.input_name if method == UNCLEANED else method

    def run_command(self, method: str) -> str:
        """The command that cleans a live source as `method` cleaned this recording."""
        settings = self.scene.settings
        settings = settings.changed(method=method, model=self.models.get(method), refs=self.scene.eeg.refs)
        # A live stream marks no channel as bad.
        settings = settings.changed(
            ignore=tuple(dict.fromkeys([*settings.input.ignore, *self.scene.eeg.bads]))
        )
        used = settings.stages_in_use()
        stages = {stage: values for stage, values in settings.stages.items() if stage in used}
        return replace(settings, stages=stages).run_command()

    def document(self, file: str) -> dict[str, Any]:
        """Every number of the page, for the JSON file."""
        scene = self.scene
        spans = np.array([[span.start, span.stop] for span in spans_of(scene.artifacts)])
        return {
            "format": FORMAT,
            "version": VERSION,
            "file": file,
            "sfreq": scene.sfreq,
            "start_s": scene.start,
            "duration_s": scene.eeg.duration,
            "warm_up_s": scene.warm_up / scene.sfreq,
            "channels": scene.channels,
            "refs": list(scene.eeg.refs),
            "prefilter": scene.settings.cleaning.prefilter,
            "mains": scene.settings.cleaning.mains,
            "models": self.models,
            "settings": {
                f"{stage}.{key}": str(value)
                for stage, values in scene.settings.stages.items()
                for key, value in values.items()
            },
            "artifacts": {
                "added": scene.truth is not None,
                "seed": scene.seed,
                "share": float(scene.artifacts.mean()),
                "spans_s": (scene.start + spans / scene.sfreq).round(3).tolist(),
            },
            "clean_s": scene.baseline.quiet_seconds,
            "task": self.task,
            "methods": {name: result.scores.model_dump() for name, result in self.results.items()},
            "truth": self.truth.scores.model_dump() if self.truth else None,
            "skipped": self.skipped,
            "advice": self.advice._asdict() | {"accuracy_margin": self.accuracy_margin},
            "notes": self.notes,
        }


def compare(
    scene: Scene,
    methods: Sequence[str] = (),
    freqs: Sequence[str] = (),
    classes: Mapping[str, str] | None = None,
    progress: Progress = lambda method, share: None,
    strict: bool = True,
) -> Comparison:
    """Run and score `methods`, or else the default ones.

    A method or a decoder that cannot run is an error if it was asked for, and otherwise gets a note.
    A study's files differ, so a study is not `strict`: then it always gets a note.
    """
    cleaners, models, skipped = _make_cleaners(scene, methods, strict)

    def outputs() -> Iterator[Output]:
        """One at a time, so that they are not all in memory at once."""
        for n_done, (method, cleaner) in enumerate(cleaners.items()):
            try:
                yield _stream(scene, cleaner, progress, n_done, len(cleaners))
            except Exception as error:
                if strict:
                    raise
                skipped[method] = f"It failed with {type(error).__name__}: {error}"

    comparison = compare_outputs(scene, outputs(), freqs, classes, strict)
    unused = scene.settings.unused_flags(list(cleaners) or [UNCLEANED])
    notes = comparison.notes + [f"Warning: {sentence}" for sentence in unused]
    return replace(comparison, notes=notes, models=models, skipped=skipped)


def compare_outputs(
    scene: Scene,
    outputs: Iterable[Output],
    freqs: Sequence[str] = (),
    classes: Mapping[str, str] | None = None,
    strict: bool = True,
) -> Comparison:
    """Score signals that are cleaned already, such as what the service published."""
    notes = list(scene.notes)
    try:
        task = Task(scene, freqs, classes or {})
    except UserError as error:
        asked = bool(freqs or classes)
        if asked and strict:
            raise
        task = None
        notes.append(f"{'Warning: ' if asked else ''}No decoder was run. {error}")
    scorer = Scorer(scene, task)
    results = {UNCLEANED: scorer.score_uncleaned()}
    runs = {UNCLEANED: scene.filtering}
    for output in outputs:
        if output.run:
            runs[output.method] = output.run
        results[output.method] = scorer.score(output.method, scene.judged(output.data), output.delay)
        results[output.method].scores.cpu_percent = output.cpu_percent

    evidence = {name: result.evidence for name, result in results.items()}
    margin = _accuracy_margin(results.values(), task) if task else None
    if margin is None:
        evidence = {name: each._replace(hits=None) for name, each in evidence.items()}
    return Comparison(
        scene=scene,
        excerpt=scorer.excerpt,
        results=results,
        truth=None if scene.truth is None else scorer.score("truth", scene.truth),
        task=task.describe() if task else None,
        accuracy_margin=margin,
        advice=advise(evidence, scene.share, scene.baseline.quiet_seconds, estimated=scene.truth is None),
        notes=notes,
        runs=runs,
    )


def _accuracy_margin(results: Iterable[Result], task: Task) -> float | None:
    """The standard error of the decoder's best score, or None if guessing could give that score."""

    def percent(result: Result) -> float:
        return result.scores.accuracy_percent or 100 * (result.scores.auc or 0)

    best = max(results, key=percent)
    if best.evidence.hits is None or percent(best) <= task.describe()["luck_percent"]:
        return None
    return standard_error(best.evidence.hits)


def _make_cleaners(
    scene: Scene, methods: Sequence[str], strict: bool
) -> tuple[dict[str, Cleaner], dict[str, str], dict[str, str]]:
    """By method: the cleaners, the user's model where one takes it, and why the others cannot run."""
    eeg = scene.eeg
    model = scene.settings.cleaning.model
    owner = method_of(model) if model else None
    cleaners, models, skipped = {}, {}, {}
    for typed in methods or DEFAULT_METHODS:
        method = ",".join(stage.strip() for stage in typed.lower().split(","))  # as a Cleaner names it
        takes_model = owner in split_list(method)
        if takes_model:
            models[method] = str(model)
        required = strict and (bool(methods) or takes_model)
        needs_refs = any(stage_class(stage).needs_refs for stage in split_list(method))
        if needs_refs and not eeg.refs and not required:
            skipped[method] = "Reference channels are needed; name them with --refs."
            continue
        settings = scene.settings if takes_model else scene.settings.changed(model=None)
        try:
            cleaner = settings.cleaner(eeg.sfreq, eeg.ch_names, eeg.refs, method)
        except UserError as error:
            if required:
                raise
            skipped[method] = str(error)
            continue
        if cleaner.method != UNCLEANED:
            cleaners[cleaner.method] = cleaner
    if model and not models:
        raise UserError(f"{model} is a model for the method {owner}, which is not among those compared.")
    return cleaners, models, skipped


def _stream(scene: Scene, cleaner: Cleaner, progress: Progress, n_done: int, n_methods: int) -> Output:
    eeg = scene.eeg
    size = max(1, round(eeg.sfreq / CHUNKS_PER_S))
    chunks = list(split_at_gaps((eeg.data[at : at + size] for at in range(0, len(eeg.data), size)), eeg.gaps))
    findings = Findings(cleaner, eeg.sfreq)
    parts = []
    cpu_s = 0.0
    with threadpool_limits(1):
        for k, (chunk, after_gap) in enumerate(chunks):
            began = process_time()
            step = cleaner.step(chunk, after_gap=after_gap)
            cpu_s += process_time() - began
            findings.add(step)
            parts.append(step.data)
            if k % (5 * CHUNKS_PER_S) == 0:
                progress(cleaner.method, (n_done + k / len(chunks)) / n_methods)
    last = cleaner.finish()
    findings.add(last)
    run = Run.of(cleaner, eeg.sfreq, eeg.provenance, scene.settings).measured(findings)
    data = np.vstack([*parts, last.data])
    return Output(cleaner.method, data, cleaner.delay, 100 * cpu_s / eeg.duration, run)
