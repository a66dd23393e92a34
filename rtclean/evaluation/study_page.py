"""A study's page, and the sentences that the terminal shows too."""

from collections.abc import Iterable, Iterator, Sequence

from rtclean.channels.names import listing
from rtclean.evaluation import advice, page
from rtclean.evaluation.advice import MAX_HARM, MIN_POINTS, MIN_QUIET_S, UNCLEANED
from rtclean.evaluation.markup import templates
from rtclean.evaluation.paragraph import methods_paragraph
from rtclean.evaluation.study import FileResult
from rtclean.evaluation.study_advice import Effect, advise_study, effects_of, people
from rtclean.text import counted

MAX_NAMES = 6  # of files or people in one sentence


class StudyPage:
    """At least one of `results` must have been evaluated."""

    def __init__(self, results: Sequence[FileResult]) -> None:
        self.results = results
        self.done = [result for result in results if not result.error]
        self.effects = effects_of(self.done)
        self.advice = advise_study(self.done, self.effects)
        self.people = list(dict.fromkeys(result.file.person for result in self.done))
        self.added = self.done[0].file.seed is not None  # whether artifacts were added
        self.cleaned_before = any(result.runs[UNCLEANED].earlier_method for result in self.done)
        self.input_name = "input" if self.cleaned_before else "uncleaned"
        self.size = f"{counted(len(self.done), 'file')} of {people(len(self.people))}"

    def render(self, table_name: str) -> str:
        return templates.get_template("study.html").render(
            study=self,
            table_name=table_name,
            notes=self._grouped(result.notes for result in self.done),
            paragraph=self._paragraph(),
            rule=advice,
        )

    def headline(self) -> str:
        if not self.effects:
            return "No method was compared"
        if self.advice.method == UNCLEANED:
            return "Clean this study no further" if self.cleaned_before else "Leave this study uncleaned"
        if not self.advice.sure:
            return f"{self.advice.method} did best, but its gain is not certain"
        return f"Use {self.advice.method} for the whole study"

    def cautions(self) -> Iterator[str]:
        """What a reader must know before acting on the advice."""
        if failed := [result.file.name for result in self.results if result.error]:
            yield (
                f"{len(failed)} of {len(self.results)} files could not be evaluated, and the advice says "
                f"nothing about them: {listing(failed, MAX_NAMES)}."
            )
        for method, reason in self.advice.ruled_out.items():
            yield f"{method} is ruled out: {reason}."
        not_run = (
            [f"Not run: {methods}. {reason}" for reason, methods in page.by_reason(result.skipped).items()]
            for result in self.done
        )
        yield from self._grouped(not_run)
        if self.advice.method != UNCLEANED:
            yield from self._doubts(self.advice.method, self.effects[self.advice.method])
        if self.added:
            yield page.ADDED_CAUTION
        yield from self._grouped(self._file_cautions(result) for result in self.done)
        if not any(result.decodable for result in self.done):
            yield "In no file did a decoder run and beat guessing, so the advice rests on the signal alone."

    def _doubts(self, method: str, effect: Effect) -> Iterator[str]:
        """Where the chosen method did badly, or may do."""
        if effect.error and (worse := [name for name, change in effect.error.people.items() if change > 0]):
            yield f"{method} raised the error in {people(len(worse))}: {listing(worse, MAX_NAMES)}."
        harm = effect.harm
        limit = f"clean signal by more than {MAX_HARM:.0%}"
        if harm and (harmed := [name for name, share in harm.people.items() if share > MAX_HARM]):
            yield f"{method} changed {limit} in {people(len(harmed))}: {listing(harmed, MAX_NAMES)}."
        elif harm and (harm.high or 0) > MAX_HARM:
            yield f"The interval allows that {method} changes {limit}."
        change = effect.accuracy
        if change and (change.mean if change.low is None else change.low) <= -MIN_POINTS:
            yield f"{method} may lower the decoder's score. The change in points is {change.text('+.1f')}."

    def _file_cautions(self, result: FileResult) -> Iterator[str]:
        if earlier := result.runs[UNCLEANED].earlier_method:
            yield f"rtclean has already cleaned the signal with {earlier}, so it is not raw."
        if (result.facts["clean_s"] or 0) < MIN_QUIET_S:
            yield f"With under {MIN_QUIET_S:g} s of clean signal, harm to it is poorly measured."
        yield from (note for note in result.notes if note.startswith("Warning"))

    def _grouped(self, sentences: Iterable[Iterable[str]]) -> list[str]:
        """From the sentences on each evaluated file to each sentence once, with the files it is true of."""
        files: dict[str, list[str]] = {}
        for result, own in zip(self.done, sentences, strict=True):
            for sentence in own:
                files.setdefault(sentence, []).append(result.file.name)
        return [
            f"{sentence} ({'All files' if len(names) == len(self.done) else listing(names, MAX_NAMES)})"
            for sentence, names in files.items()
        ]

    def _paragraph(self) -> str:
        closing = [f"The study had {counted(len(self.done), 'recording')} of {people(len(self.people))}."]
        if n_failed := len(self.results) - len(self.done):
            closing.append(f"Another {n_failed} could not be evaluated.")
        if self.added:
            closing.append(page.ADDED_SENTENCE)
        method = self.advice.method
        if method != UNCLEANED:
            closing.append(f"On these same recordings, {method} was chosen.")
            if error := self.effects[method].error:
                kind = "error" if self.added else "estimated error"
                closing.append(
                    f"Against the {self.input_name} signal, it changed the {kind} during artifacts by "
                    f"{error.text('+.0%')}, as a geometric mean over {people(len(error.people))}."
                )
            if not self.advice.sure:
                closing.append("A gain was not established.")
        elif self.effects:
            closing.append(f"No method was preferred to the {self.input_name} signal.")
        return methods_paragraph([list(result.runs.values()) for result in self.done], *closing)
