"""Counts the electrode check's alarms on real recordings, and how many planted faults it names.

python -m scripts.quality.check [../shared/data] [--list]

The recordings have no labels for bad electrodes, so every alarm on them counts as false. Each is cut into
the windows that a live check would see. One fault of each kind is then planted on a channel that was ok.
A few bridges on a dense cap are a remark, and no alarm. Bridges are set beside MNE's, in every
recording of 16 channels or more.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import mne
import numpy as np

from rtclean import UserError
from rtclean.io import load_signal
from rtclean.service.check import check_recording, overall
from rtclean.service.monitoring.electrodes import ADVICE, WINDOW_S, ElectrodeCheck, with_faults
from rtclean.signal import Signal

SUFFIXES = (".npz", ".csv", ".txt", ".edf", ".fif", ".vhdr", ".xdf")


def recordings(folder):
    """Each recording's row in the table, its path in `folder`, and its signal."""
    for path in sorted(folder.rglob("*")):
        if path.suffix not in SUFFIXES or "licences" in path.parts:
            continue
        name = path.relative_to(folder)
        groups = {"files": path.name, "artifacts": path.name.split("-")[0]}
        group = groups.get(name.parts[0], name.parts[0])
        try:
            if path.name.startswith("face"):  # epochs of 1.5 s, joined here
                file = np.load(path)
                yield (
                    group,
                    name,
                    Signal(np.vstack(file["data"]), float(file["sfreq"]), tuple(file["ch_names"])),
                )
            else:
                yield group, name, load_signal(path)
        except UserError as error:
            print(f"Left out {name}: {error}")


def judge(data, signal):
    return check_recording([data], ElectrodeCheck(signal.sfreq, signal.ch_names, signal.refs))


def outcome(electrode):
    return electrode.verdict if electrode.fault or electrode.verdict == "ok" else "remark"


def planted(x, other, sfreq, rng):
    """The channel `x` with each fault, by (verdict, description). A bridge is to the channel `other`."""
    time = np.arange(len(x)) / sfreq
    white = rng.standard_normal(len(x))
    hum = np.sin(2 * np.pi * rng.choice([50, 60]) * time)
    return {
        ("flat", "0 µV"): 0 * x,
        ("railed", "187.5 mV"): 0 * x + 187_500,
        ("railed", "clipped a third of the time"): np.minimum(x, np.quantile(x, 2 / 3)),
        ("hum", "800 µV peak"): x + 800 * hum,
        ("hum", "150 µV peak"): x + 150 * hum,
        ("noisy", "white, 100 µV"): x + 100 * white,
        ("noisy", "white, 50 µV"): x + 50 * white,
        ("noisy", "1 mV jumps each 1.5 s"): x + 1000 * (time // 1.5 % 2),
        ("noisy", "ten times its size"): 10 * x,
        ("bridged", "0.5 µV apart"): other + 0.5 * white,
        ("bridged", "1 µV apart"): other + white,
    }


def bridged_by_mne(signal):
    pairs, _ = mne.preprocessing.compute_bridged_electrodes(signal.to_raw(), verbose="error")
    return {signal.ch_names[channel] for pair in pairs for channel in pair}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, default=Path(__file__).parents[3] / "shared/data")
    parser.add_argument("--list", action="store_true", help="name each channel that a file's check flags")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    windows, files, found = defaultdict(Counter), defaultdict(Counter), defaultdict(Counter)
    bridges = Counter()
    for group, name, signal in recordings(arguments.data):
        data, names = signal.data, signal.ch_names
        size = WINDOW_S * round(signal.sfreq)
        if len(data) < size:
            print(f"Left out {name}: under {WINDOW_S} s.")
            continue
        pieces = [judge(data[at : at + size], signal) for at in range(0, len(data) - size + 1, size)]
        whole = with_faults({channel: overall([piece[channel] for piece in pieces]) for channel in names})
        faults = [channel for channel in names if whole[channel].fault]
        if len(names) >= 16 and not signal.refs:
            ours = {channel for channel in names if whole[channel].verdict == "bridged"}
            theirs = bridged_by_mne(signal)
            bridges.update(both=len(ours & theirs), rtclean=len(ours - theirs), MNE=len(theirs - ours))
        files[group]["files"] += 1
        if faults:
            files[group]["flagged"] += 1
            if arguments.list:
                print(name, *faults)
        windows[group].update(outcome(electrode) for piece in pieces for electrode in piece.values())
        good = [names.index(channel) for channel in signal.eeg_names if pieces[0][channel].verdict == "ok"]
        if len(good) >= 4:
            i, j = rng.choice(good, 2, replace=False)
            for fault, column in planted(data[:size, i], data[:size, j], signal.sfreq, rng).items():
                x = data[:size].copy()
                x[:, i] = column
                found[fault][judge(x, signal)[names[i]].verdict] += 1

    kinds = [kind for kind in ADVICE if kind != "ok"] + ["remark"]
    print(
        f"\n| Recordings | Files flagged | Channel windows | Alarms | {' | '.join(kinds)} |\n{'|---' * 10}|"
    )
    windows["all"], files["all"] = sum(windows.values(), Counter()), sum(files.values(), Counter())
    for group, counts in windows.items():
        cells = f"{files[group]['flagged']} of {files[group]['files']} | {counts.total()}"
        alarms = " | ".join(str(counts[kind]) for kind in kinds)
        share = 1 - (counts["ok"] + counts["remark"]) / counts.total()
        print(f"| {group} | {cells} | {share:.2%} | {alarms} |")
    print(f"\nBridged channels, by who finds them: {dict(bridges)}")
    print("\n| Planted | Named rightly | Missed |\n|---|---|---|")
    for (kind, how), counts in found.items():
        print(f"| {kind}: {how} | {counts[kind]} of {counts.total()} | {counts['ok']} |")


if __name__ == "__main__":
    main()
