"""Reads and writes recordings."""

from rtclean.io.reading import load_signal, open_mapped, open_recording, read_signal
from rtclean.io.recording import Recording

__all__ = ["Recording", "load_signal", "open_mapped", "open_recording", "read_signal"]
