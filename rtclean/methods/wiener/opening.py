"""Makes sure that an artifact in the first seconds does not become part of the baseline.

The warm-up has nothing to compare with, so it learns from all that comes. The opening is therefore also kept
in pieces, which are compared with each other.
"""

from __future__ import annotations

import numpy as np

from rtclean.methods.wiener.analysis import Analysis
from rtclean.methods.wiener.baseline import ALPHA, FAST_BAND, WARM_UP, Baseline
from rtclean.methods.wiener.spec import LONG, N_BANDS
from rtclean.methods.wiener.subspace import Subspace

PIECE, OPENING, CHECK_EVERY = 8, 384, 16  # hops: a quarter of a second, 12 s and half a second
CALM_QUANTILE = 0.3
# The bands that show eyes and movement, and those that show muscle. Alpha may swing as it likes.
# Each has the rise over the calm quantile that makes a piece loud, and the one that makes a baseline wrong.
SIGNS = ((slice(0, ALPHA), 14.0, 3.0), (slice(FAST_BAND, N_BANDS), 5.0, 2.0))


class Opening:
    """Call it after each hop, until it is `over`."""

    def __init__(self, base: Baseline, state: Analysis, space: Subspace) -> None:
        self._base, self._state, self._space = base, state, space
        self._pieces: list[np.ndarray] = []  # each like `base.cov`
        self._powers: list[np.ndarray] = []  # their diagonals, (channels, lanes)

    @property
    def over(self) -> bool:
        return self._base.age[0] >= OPENING

    def __call__(self, age: int) -> None:
        if self._base.mixed[0]:  # a channel has come or gone, so the pieces no longer compare
            self._pieces, self._powers = [], []
            return
        if age % PIECE == 1:
            self._pieces.append(self._state.cov / PIECE)
        elif self._pieces:
            self._pieces[-1] += self._state.cov / PIECE
        if age % PIECE == 0 and self._pieces:
            self._powers.append(self._pieces[-1].diagonal().T.copy())
        if age >= WARM_UP and age % CHECK_EVERY == 0 and len(self._pieces) >= 4:
            self._mend_baseline()

    def _mend_baseline(self) -> None:
        """Replace the baseline by the mean of the calm pieces, if it is far louder than they are."""
        base, pieces = self._base, self._pieces
        live = np.flatnonzero(~base.dead)
        power = np.array(self._powers)[:, live] + 1e-20  # (pieces, channels, bands)
        loud = np.zeros(len(pieces), bool)
        for bands, rise, _ in SIGNS:
            own = power[..., bands].sum(2)
            loud |= (own > rise * np.quantile(own, CALM_QUANTILE, axis=0)).any(1)
        calm = np.flatnonzero(~loud)
        if len(calm) < 2:
            return
        rest, learnt = power[calm].mean(0), base.cov[live, live]
        if any((learnt[:, bands].sum(1) > rise * rest[:, bands].sum(1)).any() for bands, _, rise in SIGNS):
            base.cov[:] = sum(pieces[i] for i in calm) / len(calm)
            base.learnt[:], base.stale[:] = PIECE * len(calm), True
            # The network's long memories were measured against the old baseline.
            self._state.candidates[LONG] = base.cov
            self._space.calm_looks[:] = self._space.features[:] = 0
