import subprocess
import sys

import mne
import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.channels.positions import ALIASES, position, positions
from scripts import positions_table
from tests.helpers import ROOT


def unit_vectors(montage):
    places = mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]
    return {name: place / np.linalg.norm(place) for name, place in places.items()}


def test_agrees_with_the_spherical_montage_of_mne():
    known = unit_vectors("spherical_1005")
    np.testing.assert_allclose(positions(list(known)), list(known.values()), atol=1e-4)
    assert positions_table.TABLE.read_text("utf-8") == positions_table.table()


def test_placing_a_channel_does_not_import_mne():
    code = "import sys, rtclean.channels.positions as p; p.position('Cz'); sys.exit('mne' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    ("spelt", "name"),
    [("C3..", "C3"), ("EEG.fp1", "Fp1"), ("T3", "T7"), ("T5", "P7"), ("EEG T1-Ref", "FT9"), ("O9", "I1")],
)
def test_spelling_and_old_names(spelt, name):
    np.testing.assert_array_equal(position(spelt), position(name))


def test_every_alias_lies_low_on_its_own_side():
    for name in ALIASES:
        right, _, up = position(name)
        assert up < 0.31 and (right < 0) == (name[-1] in "13579"), name


@pytest.mark.parametrize("name", ["", "Jaw", "ch1", "E12", "C7", "C11", "C0", "Fp7", "z", "Tz", "FT1", "O5"])
def test_other_names_have_no_position(name):
    assert position(name) is None
    assert np.isnan(positions([name])).all()


def test_the_laplacian_takes_t1_for_a_neighbour_of_the_temple_and_not_of_c3():
    names = "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2 T1 T2".split()  # noqa: SIM905
    data = np.zeros((256, len(names)))
    data[:, names.index("T1")] = 20 * np.sin(np.arange(256))
    data += np.cos(np.arange(256))[:, None]  # so that no channel is flat
    cleaned = Cleaner(256, names, method="laplacian", prefilter=False).process(data)
    reached = {name for name, column in zip(names, cleaned.T, strict=True) if column.std() > 0.1}
    assert reached == {"T1", "F7", "T3"}
