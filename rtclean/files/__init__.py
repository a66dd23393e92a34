"""Reads and writes recordings."""

from rtclean.files.eeg import Eeg, load_eeg
from rtclean.files.reading import open_recording
from rtclean.files.recording import Recording

__all__ = ["Eeg", "Recording", "load_eeg", "open_recording"]
