"""The paragraph for a paper's methods section that ends every report. It states only what really ran."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from pydantic import BaseModel

from rtclean import __version__
from rtclean.channels.names import listing
from rtclean.cleaner import Cleaner
from rtclean.evaluation.advice import UNCLEANED
from rtclean.offline.as_live import STEP_S, clean_as_live
from rtclean.offline.clean_file import MAX_PAUSE_S, MIN_REMOVED, Findings, notches_of
from rtclean.provenance import Provenance
from rtclean.settings import STAGES, Settings, stage_settings
from rtclean.signal import Signal
from rtclean.text import counted, split_list

BAND_SETTINGS = ("prefilter.low", "prefilter.high", "prefilter.order")


class Run(BaseModel):
    """One pass of one method, or chain, over one recording."""

    provenance: Provenance  # of this pass alone
    earlier: Provenance | None = None  # how rtclean had already cleaned the input
    version: str = __version__
    sfreq: float
    decimate: int = 1  # the input's rate was this many times `sfreq`
    notches: list[int] = []  # Hz
    seconds: float = 0.0
    cleaned_s: float | None = None  # None where it was not measured

    @classmethod
    def of(cls, cleaner: Cleaner, sfreq: float, earlier: Provenance | None, settings: Settings) -> Run:
        """Call it after the cleaner has run, since the notches follow the hum."""
        return cls(
            provenance=cleaner.provenance,
            earlier=earlier,
            sfreq=sfreq,
            decimate=settings.input.decimate or 1,
            notches=notches_of(cleaner),
        )

    @property
    def earlier_method(self) -> str:
        """The method with which rtclean had already cleaned the input, if any. A filter alone is none."""
        return ",".join(_stages(self.earlier)) if self.earlier else ""

    @property
    def input_name(self) -> str:
        """What a page calls the signal that the methods are given."""
        return "input" if self.earlier_method else "uncleaned"

    def measured(self, findings: Findings) -> Run:
        """With the time cleaned: the spans that `rtclean clean` would mark."""
        cleaned_s = sum(stop - start for start, stop in findings.cleaned)
        return self.model_copy(update={"seconds": findings.n_samples / self.sfreq, "cleaned_s": cleaned_s})


def run_as_live(signal: Signal, settings: Settings) -> Run:
    """Clean a signal only to learn what that does to it."""
    cleaner = settings.with_mains(signal.mains).cleaner(signal.sfreq, signal.ch_names, signal.refs)
    findings = Findings(cleaner, signal.sfreq)
    size = round(STEP_S * signal.sfreq)
    blocks = (signal.data[start : start + size] for start in range(0, len(signal.data), size))
    for step in clean_as_live(cleaner, blocks, signal.gaps):
        findings.add(step)
    return Run.of(cleaner, signal.sfreq, signal.provenance, settings).measured(findings)


def methods_paragraph(recordings: Sequence[Sequence[Run]], *closing: str) -> str:
    """Each recording has one run for each method that it was given. `closing` sentences end the paragraph."""
    firsts = [runs[0] for runs in recordings]  # a recording's runs share their input and their filters
    what = "The EEG was" if len(firsts) == 1 else f"The {len(firsts)} EEG recordings were"
    rates = " or ".join(f"{sfreq:g}" for sfreq in sorted({run.sfreq for run in firsts}))
    way = "offline" if firsts[0].provenance.offline else "causally, as in live use,"
    sentences = [f"{what} processed {way} with rtclean {firsts[0].version} at {rates} Hz."]
    for clause in (_earlier, _filter, _notches):
        sentences += _tallied(map(clause, firsts), len(firsts))

    by_method: dict[str, list[Run]] = {}
    for runs in recordings:
        for run in runs:
            if _stages(run.provenance):
                by_method.setdefault(run.provenance.method, []).append(run)
    if not by_method:
        sentences.append("No method of artifact removal was applied in this step.")
    if len(by_method) > 1:
        sentences.append(f"Each of {len(by_method)} methods of artifact removal was then applied on its own.")
    sentences += [_method(runs, len(firsts)) for runs in by_method.values()]
    if any(run.cleaned_s is not None for runs in by_method.values() for run in runs):
        sentences.append(
            f"Time counts as cleaned while more than {MIN_REMOVED:.0%} of some channel's power is removed, "
            f"with pauses shorter than {MAX_PAUSE_S:g} s included."
        )
    return " ".join(sentence for sentence in (*sentences, *closing) if sentence)


def _tallied(clauses: Iterable[str], n_recordings: int) -> Iterator[str]:
    """Each clause once, as a sentence that says how many recordings it is true of, unless that is all."""
    for clause, count in Counter(clause for clause in clauses if clause).items():
        if count == n_recordings:
            yield f"{clause[0].upper()}{clause[1:]}."
        else:
            yield f"In {counted(count, 'recording')}, {clause}."


def _earlier(run: Run) -> str:
    earlier = run.earlier
    if not earlier:
        return ""
    steps = []
    if earlier.prefilter == "true":
        steps.append(_band_pass(earlier, run.sfreq * run.decimate))
    if _stages(earlier):
        steps.append(_named([earlier]))
    if not steps:
        return ""
    way = "offline" if earlier.offline else "causally"
    return f"the input had already been processed {way} by rtclean, with {' and '.join(steps)}"


def _filter(run: Run) -> str:
    if run.provenance.prefilter == "false":
        return "no band-pass or notch filter was applied in this step"
    changed = _changed_settings(run.provenance, ["prefilter"])
    details = f", with {', '.join(changed)}" if changed else ""
    return f"the signal passed {_band_pass(run.provenance, run.sfreq)}{details}"


def _notches(run: Run) -> str:
    if run.notches:
        return f"mains hum was notched at {' and '.join(map(str, run.notches))} Hz"
    if run.provenance.prefilter == "false":
        return ""
    return "no lasting mains notch was used"  # a stream starts with both 50 and 60 Hz, until it finds no hum


def _band_pass(provenance: Provenance, sfreq: float) -> str:
    low, high, order = (provenance.values.get(key) for key in BAND_SETTINGS)
    if not (isinstance(low, int | float) and isinstance(high, int | float) and order):
        return "a band-pass filter"  # a file need not state its settings
    way = "forwards and backwards" if provenance.offline else "forwards only"
    band = f"{low:g} to {min(high, 0.45 * sfreq):g} Hz"
    return f"a Butterworth band-pass filter from {band} (order {order} at each edge, {way})"


def _method(runs: Sequence[Run], n_recordings: int) -> str:
    """One method's sentence, from its run on each recording."""
    name = _named([run.provenance for run in runs])
    if any(run.cleaned_s is None for run in runs):
        return f"Artifacts were removed with {name}; the share of time cleaned was not measured."
    seconds = sum(run.seconds for run in runs)
    share = sum(run.cleaned_s or 0 for run in runs) / seconds
    where = ""
    if len(runs) < n_recordings:
        where = f", in the {counted(len(runs), 'recording')} on which it could run"
    return f"The method {name} cleaned {share:.1%} of the time ({seconds:.0f} s in all{where})."


def _named(provenances: Sequence[Provenance]) -> str:
    """A method with its models, settings and references. Only the references differ between recordings."""
    provenance = provenances[0]
    stages = _stages(provenance)
    details = []
    for model in split_list(provenance.model or ""):
        name, _, digest = model.rpartition("@")
        details.append(f"model {name}, SHA-256 starting {digest}" if name else f"model {model}")
    details += _changed_settings(provenance, stages)
    if refs := list(dict.fromkeys(ref for each in provenances for ref in split_list(each.refs or ""))):
        where = "" if len({each.refs for each in provenances}) == 1 else " where recorded"
        details.append(f"given the reference channels {listing(refs)}{where}")
    return " followed by ".join(stages) + (f" ({'; '.join(details)})" if details else "")


def _stages(provenance: Provenance) -> list[str]:
    return [stage for stage in split_list(provenance.method) if stage != UNCLEANED]


def _changed_settings(provenance: Provenance, stages: Sequence[str]) -> list[str]:
    """Those of these stages that differ from the defaults, which the version number already tells."""
    changed = []
    for name, value in provenance.values.items():
        stage, _, key = name.partition(".")
        if stage not in stages or stage not in STAGES or name in BAND_SETTINGS:
            continue
        if value != stage_settings(stage)().model_dump(mode="json").get(key):
            changed.append(f"{name} = {value}")
    return changed
