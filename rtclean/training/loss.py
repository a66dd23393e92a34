"""The loss that both networks are trained on."""

import torch
from torch import Tensor


def block_loss(error: Tensor, trusted: Tensor) -> Tensor:
    """Mean RMS of blocks of (batch, samples, channels), weighted by `trusted` (batch, blocks).

    A root, unlike a square, keeps pressing on small errors, so clean signal ends up untouched.
    The logarithm stops one hopeless block from taking over a step.
    """
    rms = (error.square().sum(2).unflatten(1, (trusted.shape[1], -1)).mean(2) + 1e-6).sqrt()
    return (4 * torch.log1p(rms / 4) * (trusted + 0.02)).mean()
