import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtclean.sources.simulation.artifacts import KINDS, artifacts
from tests.helpers import clenching, rms


@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from([125, 256, 1000]),
    st.integers(1, 16),
    st.integers(0, 5),
    st.integers(0, 99),
)
def test_artifacts_are_seeded_and_lie_where_the_mask_says(kind, sfreq, n_eeg, n_refs, seed):
    eeg = clenching(12, sfreq, n_eeg)[1]
    (track, during), (again, _) = (
        artifacts(np.random.default_rng(seed), eeg, sfreq, n_refs, kinds=[kind], start=2) for _ in range(2)
    )
    np.testing.assert_array_equal(track, again)
    assert track.shape == (len(eeg), n_eeg + n_refs)
    assert not track[: 2 * sfreq].any()
    assert rms(track[during]) > 2 * rms(track[~during])
