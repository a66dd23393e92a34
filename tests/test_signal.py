import numpy as np

from rtclean import Cleaner
from rtclean.offline.as_live import clean_signal
from rtclean.signal import Signal
from tests.helpers import EEG, REFS, clenching, stream

DATA = np.arange(30.0).reshape(10, 3)
SIGNAL = Signal(DATA, 100, ("C3", "Jaw", "C4"), ("Jaw",), [(1, "a"), (4, "b"), (8, "c")], gaps=(2, 6))


def test_channels_are_picked_in_any_order_and_spelling():
    picked = SIGNAL.pick(["c4", "EEG C3-Ref"])
    assert (picked.ch_names, picked.refs) == (("C4", "C3"), ())
    np.testing.assert_array_equal(picked.data, DATA[:, [2, 0]])


def test_markers_and_gaps_stay_on_their_samples_when_it_is_cropped():
    cropped = SIGNAL.crop(2, 8)
    assert (cropped.markers, cropped.gaps, cropped.duration) == ([(2, "b")], (4,), 0.06)


def test_a_raw_is_in_volts_with_types_and_annotations():
    raw = SIGNAL.to_raw()
    np.testing.assert_allclose(raw.get_data().T, 1e-6 * DATA)
    assert raw.get_channel_types() == ["eeg", "emg", "eeg"]
    assert list(raw.annotations.description) == ["a", "b", "c"]
    np.testing.assert_allclose(raw.annotations.onset, [0.01, 0.04, 0.08])


def test_a_whole_signal_is_cleaned_as_a_stream_is():
    data = clenching()[0]
    data[300:310, 1] = np.nan
    signal = Signal(data, 256, (*EEG, *REFS), tuple(REFS))
    cleaned, faulty = clean_signal(signal, Cleaner(256, signal.ch_names, REFS, "rls"))
    np.testing.assert_allclose(cleaned.data, stream(Cleaner(256, signal.ch_names, REFS, "rls"), data))
    assert (cleaned.ch_names, cleaned.provenance.method) == (tuple(EEG), "rls")
    assert np.argwhere(faulty).tolist() == [[row, 1] for row in range(300, 310)]
