"""Sessions with the simulated person on a simulated clock, and the folders that they would leave."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from rtclean.channels.names import Channel
from rtclean.experiments.journal import Journal
from rtclean.experiments.schedule import plan
from rtclean.io.xdf_writer import XdfStream, file_header
from rtclean.offline.as_live import clean_signal
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.recorder import CLEAN, MARKERS, RAW
from rtclean.settings import load_settings
from rtclean.signal import Signal
from rtclean.sources.simulation.subject import Participant

HOST = "annas-laptop"
TEXT = (Channel("marker"),)


def timed(protocol, count=None):
    """Its trials, one after the other from 5 s on."""
    trials, now = [trial for block in plan(protocol) for trial in block][:count], 5.0
    for trial in trials:
        trial.onsets = (now + np.cumsum([0, *(step.seconds for step in trial.steps)])).tolist()
        trial.refresh = 60.0
        now = trial.onsets[-1] + 0.01
    return trials


def perform(protocol, effect, count=None):
    trials = timed(protocol, count)
    person, parts = Participant(128, 12, 0, 0, effect), []
    waiting = [marker for trial in trials for marker in trial.markers()][::-1]
    for block in range(int(8 * (trials[-1].onsets[-1] if trials else 5)) + 16):
        while waiting and waiting[-1][0] < block / 8:
            person.cue(*waiting.pop())
        parts.append(person.take(16).truth)
    data = np.vstack(parts)
    return trials, Signal(data, 128, tuple(person.ch_names), timestamps=np.arange(len(data)) / 128)


class Recorder:
    """Writes each chunk at once, so that the file's order is that of the simulated clock."""

    def __init__(self, file):
        self.file, self.streams = file, []
        file.write(file_header())

    def declare(self, name, role, sfreq=0.0, channels=TEXT, source_id="", details=None):
        self.streams.append(
            XdfStream(len(self.streams) + 1, name, role, sfreq, channels, source_id, details or {})
        )
        self.file.write(self.streams[-1].header())
        return len(self.streams)

    def push(self, stream, data, stamps):
        self.file.write(self.streams[stream - 1].samples(np.array(stamps), data))

    def mark(self, stream, stamp, text):
        self.push(stream, np.array([text], object), [stamp])


def write_folder(folder, protocol, trials, signal, markers=(), note=""):
    """Cleaned by `median`. `markers` are another program's. Returns the file's size after each second."""
    folder.mkdir(parents=True)
    (folder / "protocol.toml").write_text(protocol.to_toml(), "utf-8")
    settings = load_settings(flags={"method": "median", "mains": 50})
    cleaner = settings.cleaner(signal.sfreq, signal.ch_names, ())
    cleaned, _ = clean_signal(signal, cleaner)
    channels = [Channel(name, kind="EEG", unit="µV") for name in signal.ch_names]
    monitor = Monitor()
    monitor.about |= {"source": f"<b>{HOST}", "sfreq": signal.sfreq, "ch_names": signal.ch_names, "refs": []}
    monitor.about |= {"method": "median", "delay_ms": 0, "mains": 50}
    monitor.log("note", f"Recording to /home/{HOST}/recording.xdf")
    sizes = []
    with (folder / "recording.xdf").open("wb") as file:
        recorder = Recorder(file)
        recorder.declare(HOST, "raw", signal.sfreq, channels, HOST)
        recorder.declare(HOST, "clean", signal.sfreq, channels, HOST, cleaner.provenance.description())
        recorder.declare(HOST, "markers")
        outlets = SimpleNamespace(source_id=HOST)
        service = SimpleNamespace(
            recorder=recorder, monitor=monitor, cleaner=cleaner, info=signal, outlets=outlets
        )
        journal = Journal(service, settings)
        journal.facts(contrast=1.0, clock_error_s=0.001)
        events = [*markers, *(marker for trial in trials for marker in trial.markers())]
        for trial in trials:
            begun = replace(trial, onsets=trial.onsets[:1], choice=None, spoilt="")
            events += [(trial.onsets[0], begun), (trial.onsets[-1], trial)]
        events.sort(key=lambda event: event[0])
        size = round(signal.sfreq)
        for start in range(0, len(signal.data), size):
            rows = slice(start, start + size)
            while events and events[0][0] < signal.timestamps[rows][-1]:
                at, event = events.pop(0)
                if isinstance(event, str):
                    recorder.mark(MARKERS, at, event)
                else:
                    journal.trial(event)
            recorder.push(RAW, signal.data[rows], signal.timestamps[rows])
            recorder.push(CLEAN, cleaned.data[rows], signal.timestamps[rows])
            sizes.append(file.tell())
        if note:
            journal.note(note)
        journal.end("It is over.", len(trials) == sum(block.trials for block in protocol.blocks))
    return sizes
