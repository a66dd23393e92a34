from contextlib import closing

import numpy as np
import pytest

from rtclean.offline.rest import MAX_PIECES, calm_pieces, joined
from rtclean.offline.spool import Spool
from tests.helpers import clenching, rms

SFREQ = 128


def pieces_of(data, broken):
    with closing(Spool(8)) as signal, closing(Spool(8, dtype=bool)) as faulty:
        signal.append(data)
        faulty.append(broken)
        return calm_pieces(signal, faulty, SFREQ, centre=False)


@pytest.mark.parametrize("seed", range(5))
def test_only_ordinary_rest_is_chosen_even_where_it_is_rare(seed):
    rng = np.random.default_rng(seed)
    truth = clenching(120, SFREQ, n_refs=0, seed=seed)[1]
    data, broken = truth.copy(), np.zeros(truth.shape, bool)
    seconds = data.reshape(120, SFREQ, 8)
    blinks, muscle, unplugged, railed, rest = np.split(rng.permutation(120), 5)
    seconds[blinks, :, 0] += 150 * np.exp(-0.5 * (np.linspace(-0.5, 0.5, SFREQ) / 0.08) ** 2)
    seconds[muscle, :, 3] += rng.normal(0, 15, (24, SFREQ))
    seconds[unplugged] *= 0.02
    broken.reshape(120, SFREQ, 8)[railed, :10, 5] = True
    data[:, 7], broken[:, 7] = 0, True  # one channel is never there

    pieces = pieces_of(data, broken)
    assert 12 <= len(pieces) <= MAX_PIECES
    assert all(any(np.array_equal(piece, second) for second in seconds[rest]) for piece in pieces)
    assert rms(joined(pieces, SFREQ)[:, :7]) == pytest.approx(rms(truth[:, :7]), rel=0.1)


def test_pieces_are_joined_with_no_step():
    ones = np.ones((SFREQ, 1))
    assert np.abs(np.diff(joined([ones, -ones, ones], SFREQ), axis=0)).max() < 0.1
