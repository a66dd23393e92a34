"""Streams a scene through each method, as the service would, and gathers the results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from time import process_time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtclean.cleaner import Cleaner
from rtclean.core.errors import UserError
from rtclean.evaluation.advice import Advice, advise
from rtclean.evaluation.results import UNCLEANED, Excerpt, Result, choose_excerpt, judge
from rtclean.evaluation.scene import EvaluationSignal, changed
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.task import Task
from rtclean.stages import stage_class
from rtclean.stages.model_file import method_of

FORMAT, VERSION = "rtclean-evaluation", 1
USUAL_METHODS = ("wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica")
CHUNKS_PER_S = 32  # about what an amplifier sends, since the cost depends on it

Progress = Callable[[str, float], None]  # takes a method's name, and the share of all the work that is done


@dataclass(frozen=True)
class Comparison:
    scene: EvaluationSignal
    excerpt: Excerpt
    results: dict[str, Result]  # the uncleaned signal first
    truth: Result | None  # the recording before artifacts were added
    models: dict[str, str]  # the user's own model, for the methods that took it
    skipped: dict[str, str]  # method -> why it did not run
    task: dict[str, Any] | None
    advice: Advice
    notes: list[str]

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
            "task": self.task,
            "methods": {name: result.scores.model_dump() for name, result in self.results.items()},
            "truth": self.truth and self.truth.scores.model_dump(),
            "skipped": self.skipped,
            "advice": self.advice._asdict(),
            "notes": self.notes,
        }


def compare(
    scene: EvaluationSignal,
    methods: Sequence[str] = (),
    freqs: Sequence[str] = (),
    classes: Mapping[str, str] | None = None,
    progress: Progress = lambda method, share: None,
) -> Comparison:
    """What is asked for by name must be possible. Otherwise what cannot be done is left out with a note."""
    cleaners, models, skipped = _cleaners(scene, methods)
    task, notes = None, list(scene.notes)
    try:
        task = Task(scene, freqs, classes or {})
    except UserError as error:
        if freqs or classes:
            raise
        notes.append(f"No decoder was run. {error}")
    excerpt = choose_excerpt(scene)
    results = {UNCLEANED: judge(UNCLEANED, scene.before, scene, task, excerpt)}
    for done, (name, cleaner) in enumerate(cleaners.items()):
        parts, busy = [], 0.0
        for share, part, seconds in _stream(cleaner, scene):
            parts.append(part)
            busy += seconds
            progress(name, (done + share) / len(cleaners))
        results[name] = result = judge(name, scene.judged(np.vstack(parts)), scene, task, excerpt)
        result.scores.delay_ms = 1000 * cleaner.delay
        result.scores.cpu_percent = 100 * busy * scene.sfreq / len(scene.before)
    truth = None if scene.truth is None else judge("truth", scene.truth, scene, task, excerpt)
    about = task.describe() if task else None
    advice = advise({name: result.scores for name, result in results.items()}, about, len(scene.during))
    return Comparison(scene, excerpt, results, truth, models, skipped, about, advice, notes)


def _cleaners(
    scene: EvaluationSignal, methods: Sequence[str]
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


def _stream(cleaner: Cleaner, scene: EvaluationSignal) -> Iterator[tuple[float, np.ndarray, float]]:
    """Every few seconds of signal: the share that is done, the output, and the processor time it took."""
    data, size = scene.eeg.data, max(1, round(scene.sfreq / CHUNKS_PER_S))
    batch = 5 * CHUNKS_PER_S * size
    with threadpool_limits(1):
        for start in range(0, len(data), batch):
            stop, began = min(start + batch, len(data)), process_time()
            out = [cleaner.process(data[at : at + size]) for at in range(start, stop, size)]
            took = process_time() - began
            yield stop / len(data), np.vstack(out), took
    yield 1.0, cleaner.flush(), 0.0
