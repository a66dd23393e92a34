"""False commands at rest, and right commands in trials, as Markdown tables.

python -m scripts.quality.commands [rest ssvep calibrated days imagery drift artifacts] [--split train]
"""

import argparse
import io
import json
import tempfile
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path

import numpy as np

from rtclean.cli import run_command
from rtclean.io import load_signal
from rtclean.sources.simulation.artifacts import artifacts
from scripts.peers import SHARED, table

DATA = SHARED / "data"
MOTOR = "FC3,FCz,FC4,C5,C3,C1,Cz,C2,C4,C6,CP3,CPz,CP4,Pz"
RULES = {"The defaults": [], "`--dwell 0`": ["--dwell", 0]}
COLUMNS = ["Right, %", "No command, %", "Median time, s", "False commands a minute", "Windows right, %"]


def rtclean(*words) -> None:
    with redirect_stdout(io.StringIO()):
        assert run_command([str(word) for word in words]) == 0


def decode(folder: Path, kind: str, files, *flags) -> dict:
    rtclean("decode", kind, *files, *flags, "--report", folder / "scores.json", "--overwrite")
    return json.loads((folder / "scores.json").read_text("utf-8"))


def cells(reports: list[dict]) -> list[str]:
    def mean(key: str) -> float:
        return np.mean([report[key] for report in reports if report[key] is not None])

    false_rate = 60 * mean("false_commands") / mean("rest_s")
    figures = (mean("accuracy"), 100 * mean("unanswered") / mean("trials"), mean("seconds_to_command"))
    return [f"{figure:.1f}" for figure in (*figures, false_rate, mean("window_accuracy"))]


def save(path: Path, signal, markers=None, data=None) -> Path:
    markers = signal.markers if markers is None else markers
    onsets, labels = np.array([at for at, _ in markers], int), [text for _, text in markers]
    data = signal.data if data is None else data
    np.savez(path, data=data, sfreq=signal.sfreq, ch_names=signal.ch_names, onsets=onsets, labels=labels)
    return path


def resting(split: str) -> dict[str, list[Path]]:
    """Either split alone has too few minutes with open and closed eyes, so those take both."""
    patterns = {
        "Eyes open": "mi/*/*R01.npz",
        "Eyes closed": "mi/*/*R02.npz",
        "Resting": "rest/{}/*-rest.npz",
    }
    return {name: sorted(DATA.glob(pattern.format(split))) for name, pattern in patterns.items()}


def rest(folder: Path, split: str) -> str:
    rows = []
    for name, flags in RULES.items():
        reports = [
            decode(folder, "ssvep", f, "--freqs", "7,9,11,13", *flags) for f in resting(split).values()
        ]
        rows.append([name, *(f"{report['false_commands_per_min']:.1f}" for report in reports)])
    return table(["Decoder", *resting(split)], rows)


def ssvep(folder: Path, split: str) -> str:
    files = sorted(DATA.glob(f"ssvep/{split}/*.npz"))
    rows = [
        [name, *cells([decode(folder, "ssvep", files, "--freqs", "13,17,21", *flags)])]
        for name, flags in RULES.items()
    ]
    return table(["Decoder", *COLUMNS], rows)


def calibrated(folder: Path, split: str) -> str:
    """Each recording starts with 8 trials of rest. A half has four of those, and half of the flickers."""
    free, tuned = [], []
    for path in sorted(DATA.glob(f"ssvep/{split}/*.npz")):
        signal = load_signal(path)
        at = [sample for sample, _ in signal.markers] + [signal.markers[-1][0] + round(7 * signal.sfreq)]
        halves = []
        for number, (first, second) in enumerate((((0, 4), (8, 20)), ((4, 8), (20, 32)))):
            calm, flickers = (signal.crop(at[start], at[stop]) for start, stop in (first, second))
            markers = [*calm.markers, *((len(calm.data) + sample, text) for sample, text in flickers.markers)]
            halves.append(
                save(folder / f"{number}.npz", signal, markers, np.vstack((calm.data, flickers.data)))
            )
        for fitted, tested in (halves, halves[::-1]):
            rtclean("calibrate", "ssvep", fitted, "-o", folder / "c.json", "--overwrite", "--no-electrodes")
            tuned.append(decode(folder, "ssvep", [tested], "--calibration", folder / "c.json"))
            free.append(decode(folder, "ssvep", [tested], "--freqs", "13,17,21"))
    return table(["Decoder", *COLUMNS], [["No calibration", *cells(free)], ["Calibrated", *cells(tuned)]])


def days(folder: Path, split: str) -> str:
    """Each session is decoded with a calibration from the one before. Only training people have several."""
    free, tuned = [], []
    for fitted, tested in pairwise(sorted(DATA.glob("ssvep/train/*.npz"))):
        if fitted.stem.split("-")[0] == tested.stem.split("-")[0]:
            rtclean("calibrate", "ssvep", fitted, "-o", folder / "c.json", "--overwrite", "--no-electrodes")
            signal = load_signal(tested)
            first_flicker = next(at for at, text in signal.markers if text != "0")
            calm = save(folder / "rest.npz", signal.crop(0, first_flicker))
            for found, flags in (
                (free, ["--freqs", "13,17,21"]),
                (tuned, ["--calibration", folder / "c.json"]),
            ):
                at_rest = decode(folder, "ssvep", [calm], *flags)
                whole = decode(folder, "ssvep", [tested], *flags)
                found.append(whole | {key: at_rest[key] for key in ("false_commands", "rest_s")})
    return table(["Decoder", *COLUMNS], [["No calibration", *cells(free)], ["Calibrated", *cells(tuned)]])


def imagery_calibrations(folder: Path, split: str, *flags):
    """Hands against feet, or left against right. Gives each run, while c.json is fitted to the others."""
    tasks: dict[tuple, list[Path]] = {}
    for path in sorted(DATA.glob(f"mi/{split}/*.npz")):
        if (number := int(path.stem[-2:])) > 2:
            signal = load_signal(path).pick(MOTOR.split(","))
            # These copies lack PhysioNet's markers of rest, which come 4.1 s after each cue.
            pauses = [(at + round(4.1 * signal.sfreq), "T0") for at, _ in signal.markers]
            markers = sorted([(0, "T0"), *signal.markers, *pauses])
            tasks.setdefault((path.stem[:4], number % 4), []).append(
                save(folder / path.name, signal, markers)
            )
    flags = (*flags, "--classes", "1,2", "-o", folder / "c.json", "--overwrite", "--no-electrodes")
    for runs in tasks.values():
        for tested in runs:
            rtclean("calibrate", "imagery", *(run for run in runs if run != tested), *flags)
            yield tested


def decode_imagery(folder: Path, path: Path, *flags) -> dict:
    return decode(folder, "imagery", [path], "--calibration", folder / "c.json", *flags)


def imagery(folder: Path, split: str) -> str:
    reports: dict[str, list[dict]] = {name: [] for name in RULES}
    for tested in imagery_calibrations(folder, split):
        for name, rule in RULES.items():
            reports[name].append(decode_imagery(folder, tested, *rule))
    return table(["Decoder", *COLUMNS], [[name, *cells(found)] for name, found in reports.items()])


def drift(folder: Path, split: str) -> str:
    """Each run is tested as it is, and with other gains and a little of each channel mixed into the rest."""
    rows = []
    for name, flags in (("Re-centred", []), ("`--no-recentre`", ["--no-recentre"])):
        same, changed = [], []
        for seed, tested in enumerate(imagery_calibrations(folder, split, *flags)):
            signal, rng = load_signal(tested), np.random.default_rng(seed)
            n = len(signal.ch_names)
            mixing = np.diag(rng.lognormal(0, 0.1, n)) + rng.normal(0, 0.03, (n, n))
            same.append(decode_imagery(folder, tested))
            changed.append(decode_imagery(folder, save(folder / "d.npz", signal, data=signal.data @ mixing)))
        rows += [[name, "as recorded", *cells(same)], [name, "changed", *cells(changed)]]
    return table(["Decoder", "Run", *COLUMNS], rows)


def imagery_with_artifacts(folder: Path, split: str) -> list[str]:
    """The artifacts are added only in the pauses, which last as long as the trials."""
    calm, noisy = [], []
    for seed, tested in enumerate(imagery_calibrations(folder, split, "--method", "wiener-net")):
        signal = load_signal(tested)
        added, _ = artifacts(np.random.default_rng(seed), signal.data, signal.sfreq, 0, start=5.0)
        for at, text in signal.markers:
            if text != "T0":
                added[at : at + round(4.1 * signal.sfreq)] = 0
        calm.append(decode_imagery(folder, tested))
        noisy.append(decode_imagery(folder, save(folder / "a.npz", signal, data=signal.data + added)))
    return ["Imagery", *(cells(reports)[3] for reports in (calm, noisy))]


def with_artifacts(folder: Path, split: str) -> str:
    calm = [path for files in resting(split).values() for path in files]
    noisy = []
    for seed, path in enumerate(calm):
        signal = load_signal(path)
        added, _ = artifacts(np.random.default_rng(seed), signal.data, signal.sfreq, 0, start=5.0)
        noisy.append(save(folder / path.name, signal, data=signal.data + added))
    flags = ["--freqs", "7,9,11,13", "--method", "wiener-net"]
    reports = [decode(folder, "ssvep", files, *flags) for files in (calm, noisy)]
    row = ["SSVEP", *(f"{report['false_commands_per_min']:.1f}" for report in reports)]
    return table(["Decoder", "Calm", "With artifacts"], [row, imagery_with_artifacts(folder, split)])


def main() -> None:
    parts = {
        "rest": rest,
        "ssvep": ssvep,
        "calibrated": calibrated,
        "days": days,
        "imagery": imagery,
        "drift": drift,
        "artifacts": with_artifacts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--split", default="score", choices=["score", "train"])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in args.parts:
            print(f"\n{name}\n\n{parts[name](Path(folder), args.split)}", flush=True)


if __name__ == "__main__":
    main()
