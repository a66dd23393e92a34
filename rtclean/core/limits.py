"""Bounds on input, above anything real, so that a wrong file or stream is refused at once."""

from rtclean.core.errors import UserError

MAX_CHANNELS = 1024
MIN_SFREQ, MAX_SFREQ = 16.0, 200_000.0
MAX_LINE_LENGTH = 1_000_000  # characters in one line of a text file


def check_size(sfreq: float, n_channels: int) -> None:
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise UserError(f"A sampling rate of {sfreq:g} Hz is outside {MIN_SFREQ:g} to {MAX_SFREQ:g} Hz.")
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise UserError(f"Found {n_channels} channels; rtclean takes 1 to {MAX_CHANNELS}.")
