"""Reads and writes recordings."""

from rtclean.io.eeg import Eeg, load_signal
from rtclean.io.reading import open_recording
from rtclean.io.recording import Recording

__all__ = ["Eeg", "Recording", "load_signal", "open_recording"]
