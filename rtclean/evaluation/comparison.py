"""Streams a scene through each method, as the service would, and gathers the results."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rtclean.cleaner import Cleaner
from rtclean.errors import UserError
from rtclean.evaluation.advice import UNCLEANED, Advice, advise, standard_error
from rtclean.evaluation.results import Excerpt, Judge, Result
from rtclean.evaluation.scene import Scene, changed
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.task import Task
from rtclean.methods import stage_class
from rtclean.methods.model_file import method_of
from rtclean.offline.as_live import split_at_gaps

FORMAT, VERSION = "rtclean-evaluation", 1
USUAL_METHODS = ("wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica")
CHUNKS_PER_S = 32  # about what an amplifier sends, since the cost depends on it

Progress = Callable[[str, float], None]  # takes a method's name, and the share of all the work that is done


class Output(NamedTuple):
    """What a method made of a scene's recording."""

    method: str
    data: np.ndarray  # (samples, EEG channels) in µV, sample for sample as a `Cleaner` returns it
    delay: float = 0.0  # seconds
    cpu_percent: float | None = None


@dataclass(frozen=True)
class Comparison:
    scene: Scene
    excerpt: Excerpt
    results: dict[str, Result]  # the uncleaned signal first
    truth: Result | None  # the recording before artifacts were added
    models: dict[str, str]  # the user's own model, for the methods that took it
    skipped: dict[str, str]  # method -> why it did not run
    task: dict[str, Any] | None
    accuracy_margin: float | None  # the standard error, in points; None unless a decoder beats guessing
    advice: Advice
    notes: list[str]

    @property
    def featured(self) -> Result:
        """The method that is shown in detail: the advised one, or else the one with the least error."""
        cleaned = [result for name, result in self.results.items() if name != UNCLEANED]
        return min(
            cleaned or self.results.values(),
            key=lambda result: (result.method != self.advice.method, result.evidence.error or 0),
        )

    def document(self, file: str) -> dict[str, Any]:
        """Every number of the page, for the JSON file."""
        scene, cleaning = self.scene, self.scene.settings.cleaning
        spans = [[span.start, span.stop] for span in spans_of(scene.artifacts)]
        return {
            "format": FORMAT,
            "version": VERSION,
            "file": file,
            "sfreq": scene.sfreq,
            "start_s": scene.start,
            "duration_s": len(scene.before) / scene.sfreq,
            "warm_up_s": scene.warm_up / scene.sfreq,
            "channels": scene.channels,
            "refs": list(scene.eeg.refs),
            "prefilter": cleaning.prefilter,
            "mains": cleaning.mains,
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
                "spans_s": (scene.start + np.array(spans) / scene.sfreq).round(3).tolist(),
            },
            "clean_s": scene.baseline.quiet_seconds,
            "task": self.task,
            "methods": {name: result.scores.model_dump() for name, result in self.results.items()},
            "truth": self.truth and self.truth.scores.model_dump(),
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
) -> Comparison:
    """What is asked for by name must be possible. Otherwise what cannot be done is left out with a note."""
    cleaners, models, skipped = _cleaners(scene, methods)

    def outputs() -> Iterator[Output]:
        for done, (name, cleaner) in enumerate(cleaners.items()):
            parts, busy = [], 0.0
            for share, part, seconds in _stream(cleaner, scene):
                parts.append(part)
                busy += seconds
                progress(name, (done + share) / len(cleaners))
            yield Output(name, np.vstack(parts), cleaner.delay, 100 * busy * scene.sfreq / len(scene.before))

    return replace(compare_outputs(scene, outputs(), freqs, classes), models=models, skipped=skipped)


def compare_outputs(
    scene: Scene,
    outputs: Iterable[Output],
    freqs: Sequence[str] = (),
    classes: Mapping[str, str] | None = None,
) -> Comparison:
    """The same for signal that is cleaned already, such as what the service published."""
    task, notes = None, list(scene.notes)
    try:
        task = Task(scene, freqs, classes or {})
    except UserError as error:
        if freqs or classes:
            raise
        notes.append(f"No decoder was run. {error}")
    judge = Judge(scene, task)
    results = {UNCLEANED: judge(UNCLEANED, scene.before)}
    for output in outputs:
        results[output.method] = result = judge(output.method, scene.judged(output.data), output.delay)
        result.scores.cpu_percent = output.cpu_percent
    truth = None if scene.truth is None else judge("truth", scene.truth)
    about = task.describe() if task else None
    margin = _margin(results.values(), about)
    evidence = {name: r.evidence if margin else r.evidence._replace(hits=None) for name, r in results.items()}
    advice = advise(evidence, scene.share, scene.baseline.quiet_seconds)
    return Comparison(scene, judge.excerpt, results, truth, {}, {}, about, margin, advice, notes)


def _margin(results: Iterable[Result], task: Mapping[str, Any] | None) -> float | None:
    scored = [(r.scores.accuracy_percent or 100 * (r.scores.auc or 0), r.evidence.hits) for r in results]
    best, hits = max(scored, key=lambda pair: pair[0])
    return standard_error(hits) if task and hits is not None and best > task["luck_percent"] else None


def _cleaners(
    scene: Scene, methods: Sequence[str]
) -> tuple[dict[str, Cleaner], dict[str, str], dict[str, str]]:
    """By method: its cleaner, the user's model if it takes it, or else why it cannot run."""
    eeg, model = scene.eeg, scene.settings.cleaning.model
    owner = model and method_of(model)
    cleaners, models, skipped = {}, {}, {}
    for method in methods or USUAL_METHODS:
        takes_model = owner in method.lower().replace(" ", "").split(",")
        if not (methods or takes_model or eeg.refs) and stage_class(method).needs_refs:
            skipped[method] = "Reference channels are needed; name them with --refs."
            continue
        settings = changed(scene.settings, model=model if takes_model else None)
        try:
            cleaner = settings.cleaner(eeg.sfreq, eeg.ch_names, eeg.refs, method)
        except UserError as error:
            if methods or takes_model:
                raise
            skipped[method] = str(error)
            continue
        if cleaner.method != UNCLEANED:
            cleaners[cleaner.method] = cleaner
        if takes_model:
            models[cleaner.method] = str(model)
    if model and not models:
        raise UserError(f"{model} is a model for the method {owner}, which is not among those compared.")
    return cleaners, models, skipped


def _stream(cleaner: Cleaner, scene: Scene) -> Iterator[tuple[float, np.ndarray, float]]:
    """Every few seconds of signal: the share that is done, the output, and the processor time it took."""
    data, size = scene.eeg.data, max(1, round(scene.sfreq / CHUNKS_PER_S))
    chunks = list(split_at_gaps((data[at : at + size] for at in range(0, len(data), size)), scene.eeg.gaps))
    batch = 5 * CHUNKS_PER_S
    with threadpool_limits(1):
        for start in range(0, len(chunks), batch):
            stop, began = min(start + batch, len(chunks)), process_time()
            out = [cleaner.step(chunk, after_gap=after_gap).data for chunk, after_gap in chunks[start:stop]]
            took = process_time() - began
            yield stop / len(chunks), np.vstack(out), took
    yield 1.0, cleaner.flush(), 0.0
