"""`rtclean calibrate ica`: fits or reviews the components, and writes the page that shows them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from rtclean.cli.outputs import check_outputs, inputs_of, protect_inputs
from rtclean.errors import UserError, refuse_flags
from rtclean.hints import command_line
from rtclean.io import read_signal
from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.resample import default_factor
from rtclean.output import write_text
from rtclean.settings import Settings
from rtclean.signal import Signal
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.methods.ica.calibration import IcaCalibration

MIN_SECONDS = 10
FIT_SETTINGS = ("ica.algorithm", "ica.components", "ica.variance", "ica.eyes", "ica.muscle")


def calibrate_ica(
    files: Sequence[Path], output: Path, remove: str, keep: str, overwrite: bool, settings: Settings
) -> None:
    """`files` are a recording to fit, or else a calibration to review and perhaps its recording."""
    from rtclean.evaluation import components
    from rtclean.evaluation.paragraph import run_as_live
    from rtclean.methods.ica.calibration import fit, read_ica
    from rtclean.methods.ica.fit import IcaSettings

    verdicts = _numbers("remove", remove), _numbers("keep", keep)
    saved = [path for path in files if _start_of(path).lstrip("\ufeff \t\r\n").startswith("{")]
    recordings = [path for path in files if path not in saved]
    if len(recordings) > 1:
        raise UserError(f"ica is fitted to one recording, not {len(recordings)}.")
    if len(saved) > 1:
        raise UserError(f"One calibration is reviewed at a time, not {len(saved)}.")
    page = output.with_suffix(".html") if recordings and output.name else None
    inputs = [*inputs_of(settings, recordings), *(("under review", path) for path in saved)]
    protect_inputs([output, page] if page else [output], inputs)
    check_outputs([output], overwrite, inputs)
    if page:  # an earlier review's page holds nothing of its own
        check_outputs([page], overwrite or _is_review(page), inputs)
    _refuse_unused_flags(settings, fits=not saved, reads=bool(recordings))

    if saved:
        calibration = read_ica(saved[0]).reviewed(*verdicts)
    if recordings:
        raw = _read(recordings[0], settings)
        signal = _prefiltered(raw, settings)
        if saved:
            info = SignalInfo(signal.sfreq, signal.eeg_names, signal.refs)
            calibration = calibration.ordered(info, saved[0])
        else:
            calibration = fit(signal, IcaSettings(**settings.stages.get("ica", {}))).reviewed(*verdicts)
    print(*calibration.summary(), sep="\n", flush=True)
    write_text(output, calibration.to_json())
    old_page = output.with_suffix(".html")
    if not page and _is_review(old_page) and old_page.resolve() != saved[0].with_suffix(".html").resolve():
        old_page.unlink()
        print(f"Deleted {old_page}, which showed the old verdicts. Name the recording too, for a new page.")

    refs: Sequence[str] = calibration.refs
    if settings.input.refs and not recordings:  # there was nothing to check them against
        refs = settings.input.refs
    later = _for_later_use(settings, refs, calibration.sfreq)
    with_model = later.changed(method="ica", model=output)
    if page:
        example, flags = _example_review(calibration)
        flags += ["-o", _unused_name(output.parent), *later.cleaning_flags(), *later.input_flags()]
        for key in ("sfreq", "unit"):  # a live source states these itself, but a file may not
            if value := getattr(settings.input, key):
                flags += [f"--{key}", value]
        review = command_line("calibrate", "ica", output, recordings[0], *flags)
        run = run_as_live(raw, with_model)
        write_text(
            page, components.render(calibration, signal.data, recordings[0].name, example, review, run)
        )
        print(f"Wrote {page}, which shows every component. To change a verdict: {review}")
    print(f"Wrote {output}. Use it with: {with_model.run_command()}")


def _example_review(calibration: "IcaCalibration") -> tuple[str, list[object]]:
    """In words and as flags: the other verdict on a doubtful component, or else on the smallest one."""
    every = calibration.components()
    chosen = next((each for each in every if each.doubt and each.decided_by == "rule"), every[-1])
    verb = "keep" if chosen in calibration.artifacts else "remove"
    return f"{verb}s component {chosen.number}", [f"--{verb}", chosen.number]


def _unused_name(folder: Path) -> Path:
    """For the next review, so that it replaces neither a calibration nor a page."""
    paths = (folder / ("reviewed.json" if n == 1 else f"reviewed-{n}.json") for n in count(1))
    return next(path for path in paths if not path.exists() and not path.with_suffix(".html").exists())


def _is_review(page: Path) -> bool:
    from rtclean.evaluation.components import KICKER

    return f'content="{KICKER}"' in _start_of(page)


def _refuse_unused_flags(settings: Settings, fits: bool, reads: bool) -> None:
    """A flag must shape the calibration or the command that uses it. A settings file may hold anything."""
    given = settings.given
    refuse_flags(given, ["model"], "has no effect here: a calibration to review goes among the files.")
    if (settings.cleaning.method or "").strip().lower() != "ica":
        refuse_flags(given, ["method"], "has no effect here: ica is fitted to the prefiltered signal.")
    if not reads:
        refuse_flags(given, ["sfreq", "unit"], "has no effect here: no recording is given.")
    if unused := settings.unused_flags(["ica"]):
        raise UserError(unused[0])
    useful = ["ica.gate", *FIT_SETTINGS] if fits else ["ica.gate"]
    others = [name for name in given if name.startswith("ica.") and name not in useful]
    refuse_flags(given, others, f"has no effect here. Of ica's settings, only these do: {', '.join(useful)}.")


def _read(path: Path, settings: Settings) -> Signal:
    """With the references last."""
    raw = read_signal(*settings.changed(method="ica", model=None).recording(path))
    print(f"{path}: {raw.duration:.0f} s at {raw.sfreq:g} Hz.", *raw.notes, sep="\n  ", flush=True)
    if raw.duration < MIN_SECONDS:
        raise UserError(
            f"ICA needs {MIN_SECONDS} s of signal or more, and the recording has {raw.duration:.1f}."
        )
    return raw.pick(raw.eeg_names + raw.refs)


def _prefiltered(raw: Signal, settings: Settings) -> Signal:
    """The recording as the stage would get it: prefiltered, references too."""
    from rtclean.offline.as_live import clean_signal

    settings = settings.with_mains(raw.mains)
    cleaner = settings.changed(method="none", model=None).cleaner(raw.sfreq, raw.ch_names, refs=())
    return replace(clean_signal(raw, cleaner)[0], refs=raw.refs)


def _for_later_use(settings: Settings, refs: Sequence[str], sfreq: float) -> Settings:
    """Only the settings that give a live signal the calibration's channels, rate and filters."""
    later = settings.changed(method=None, model=None, refs=tuple(refs))
    stages = {"ica": {key: value for key, value in settings.stages.get("ica", {}).items() if key == "gate"}}
    if settings.cleaning.prefilter:
        stages["prefilter"] = settings.stages.get("prefilter", {})
    else:
        later = later.changed(mains=None)
    if not settings.input.decimate and default_factor(sfreq) > 1:
        later = later.changed(decimate=1)  # a file keeps a high rate, but a live source would not
    return replace(later, stages=stages)


def _numbers(flag: str, text: str) -> set[int]:
    try:
        return set(map(int, split_list(text)))
    except ValueError:
        raise UserError(f"--{flag} takes the numbers of components, such as 2,7, not {text!r}.") from None


def _start_of(path: Path) -> str:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(256).decode(errors="replace")
    return ""
