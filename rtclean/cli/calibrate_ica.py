"""`rtclean calibrate ica`: fits or reviews the components, and writes the page that shows them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rtclean.cli.outputs import check_outputs, inputs_of, protect_inputs
from rtclean.errors import UserError
from rtclean.hints import command_line
from rtclean.io import read_signal
from rtclean.output import write_text
from rtclean.settings import Settings
from rtclean.text import split_list


def calibrate_ica(
    files: Sequence[Path], output: Path, remove: str, keep: str, overwrite: bool, settings: Settings
) -> None:
    """`files` are a recording to fit, or else a calibration to review and perhaps its recording."""
    from rtclean.evaluation import components
    from rtclean.methods.ica.calibration import fit, prepared, read_ica

    numbers = _numbers("remove", remove), _numbers("keep", keep)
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
        check_outputs([page], overwrite or f'content="{components.KICKER}"' in _start_of(page), inputs)

    fitted = read_ica(saved[0]).reviewed(*numbers) if saved else None
    if recordings:
        eeg, chosen = read_signal(*settings.recording(recordings[0])), settings.cleaning
        facts = f"{recordings[0]}: {len(eeg.data) / eeg.sfreq:.0f} s at {eeg.sfreq:g} Hz."
        print(facts, *eeg.notes, sep="\n  ", flush=True)
        info, x = prepared(
            eeg.data, eeg.sfreq, eeg.ch_names, eeg.refs, chosen.prefilter, chosen.mains, settings.stages
        )
        fitted = (
            fitted.ordered(info, saved[0]) if fitted else fit(info, x, settings.stages).reviewed(*numbers)
        )
    assert fitted
    print(*fitted.summary(), sep="\n", flush=True)
    write_text(output, fitted.to_json())
    if page:
        command = f"{command_line('calibrate', 'ica', output)} --remove N,N --keep N -o reviewed.json"
        write_text(page, components.render(fitted, x, recordings[0].name, command))
        print(f"Wrote {page}, which shows every component. To change a verdict: {command}")
    usage = command_line("run", "SOURCE", "--method", "ica", "--model", output)
    print(f"Wrote {output}. Use it with: {usage}")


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
