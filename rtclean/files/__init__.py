"""Reads and writes recordings."""

from rtclean.files.reading import open_recording
from rtclean.files.recording import Recording

__all__ = ["Recording", "open_recording"]
