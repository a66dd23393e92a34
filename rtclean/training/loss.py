"""The losses that the networks are trained on."""

import numpy as np
import torch
from torch import Tensor

RHYTHMS_HZ = ((4, 8), (8, 13), (13, 20), (20, 30), (30, 45))
# The band that decoders look at, with the 1/f slope taken out: frequencies in Hz, and the gain at each.
DECODER_HZ, DECODER_GAINS = (5, 9, 25, 40, 50), (0, 0.7, 1.2, 1, 0)
PADDING = 64  # samples, so that a filter by FFT does not wrap around


def error_views(rhythms: np.ndarray, trusted: np.ndarray, width: int, floor: float = 0) -> np.ndarray:
    """(2, width, width): the matrices that show an error as it is, and whitened by the true EEG.

    `rhythms` (samples, up to `width` channels) is that EEG in the decoders' band. Further channels are
    ignored. `floor` is added to the power in every direction.
    """
    if trusted.mean() >= 0.2:
        rhythms = rhythms[trusted[: len(rhythms)]]
    n = rhythms.shape[1]
    values, vectors = np.linalg.eigh(rhythms.T @ rhythms / len(rhythms))
    views = np.zeros((2, width, width), np.float32)
    views[0, :n, :n] = np.eye(n) / np.sqrt(n)
    views[1, :n, :n] = vectors / np.sqrt(n * (values + 0.003 * values.mean() + floor))
    return views


def fft_filtered(x: Tensor, gain: np.ndarray) -> Tensor:
    """`x` is (batch, samples, channels). `gain` is at the frequencies of an FFT of samples + PADDING."""
    n = x.shape[1]
    spectrum = torch.fft.rfft(x, n + PADDING, 1) * torch.from_numpy(gain).float()[:, None]
    return torch.fft.irfft(spectrum, n + PADDING, 1)[:, :n]


def block_loss(error: Tensor, trusted: Tensor) -> Tensor:
    """Mean RMS of blocks of (batch, samples, channels), weighted by `trusted` (batch, blocks).

    A root, unlike a square, keeps pressing on small errors, so clean signal ends up untouched.
    The logarithm stops one hopeless block from taking over a step.
    """
    rms = (error.square().sum(2).unflatten(1, (trusted.shape[1], -1)).mean(2) + 1e-6).sqrt()
    return (4 * torch.log1p(rms / 4) * (trusted + 0.02)).mean()


def power_loss(output: Tensor, truth: Tensor, sfreq: float, weights: Tensor) -> Tensor:
    """How far each channel's power in each rhythm is from the true one, as the size of their log ratio.

    Signals are (batch, samples, channels), and `weights` is (batch,). An empty channel does not count.
    """
    n = truth.shape[1]
    freqs = torch.fft.rfftfreq(n, 1 / sfreq)
    taper = torch.hann_window(n)[:, None].sqrt()
    bands = torch.stack([(freqs >= low) & (freqs < high) for low, high in RHYTHMS_HZ]).float()
    got, wanted = (
        bands @ torch.view_as_real(torch.fft.rfft(x * taper, dim=1)).square().sum(-1) for x in (output, truth)
    )
    # A band or direction that the recording hardly has must not set the loss.
    floor = 0.02 * wanted.mean((1, 2), keepdim=True) + 1e-9
    distance = ((got + floor) / (wanted + floor)).log().abs()
    present = (wanted.sum(1) > 0).sum(1).clamp(min=1)
    return (2 * torch.log1p(distance / 2).mean(1).sum(1) / present * weights).mean()
