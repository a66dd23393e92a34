import mne
import numpy as np
import pytest

from rtclean.channels.positions import position, positions


def test_agrees_with_the_spherical_montage_of_mne():
    known = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    theirs = np.array([place / np.linalg.norm(place) for place in known.values()])
    degrees = np.degrees(np.arccos(np.clip(np.sum(positions(list(known)) * theirs, axis=1), -1, 1)))
    assert {name: off for name, off in zip(known, degrees, strict=True) if not off < 1} == {}


@pytest.mark.parametrize(("spelt", "name"), [("C3..", "C3"), ("EEG.fp1", "Fp1"), ("T5", "P7")])
def test_spelling_and_old_names(spelt, name):
    np.testing.assert_array_equal(position(spelt), position(name))


@pytest.mark.parametrize("name", ["", "Jaw", "ch1", "E12", "C11", "C0", "Fp7", "z"])
def test_other_names_have_no_position(name):
    assert position(name) is None
    assert np.isnan(positions([name])).all()
