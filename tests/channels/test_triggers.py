import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.channels.triggers import TriggerLine

SFREQ = 100
ONSETS = {150: 1, 220: 2, 400: 3, 410: 3, 700: 12}
MARKERS = [(row, str(code)) for row, code in ONSETS.items()]
ROWS = np.arange(900)


def pulses(length=4):
    line = np.zeros(len(ROWS), int)
    for row, code in ONSETS.items():
        line[row : row + length] = code
    return line


def codes(values, size=None):
    line, values, found = TriggerLine(SFREQ), np.asarray(values, float), []
    for at in range(0, len(values), size := size or len(values)):
        found += line.codes(values[at : at + size], range(at, at + size))
    return found + line.flush()


def runs(*pairs):
    return np.repeat(pairs[::2], pairs[1::2])


LINES = {
    "at 0": pulses(),
    "-1 for no change": np.where(np.diff(pulses(), prepend=0), pulses(), -1),
    "-1 after a first 0": np.where(np.diff(pulses(), prepend=9), pulses(), -1),
    "upper byte high": 0xFF00 + pulses(),
    "upper byte high in 16 signed bits": -256 + pulses(),
    "a few lines high": 0xF0 + pulses(),
    "one line high": 0x4000 + pulses(),
    "status bits that change": -0x7D0000 + pulses() + 2**20 * (ROWS > 90) + 2**16 * (ROWS > 401),
    "status bits and lines high": 0x10FF00 + pulses() + 2**22 * (ROWS > 90),
    "active low": 255 - pulses(),
    "active low in 16 bits": 0xFFFF - pulses(),
    "255 between codes": np.where(pulses(), pulses(), 255),
    "a first row of zeros": (0xFF00 + pulses()) * (ROWS > 0),
    "another value between codes": np.where(pulses(), pulses(), 100),
    "holes": np.where(ROWS % 7 == 5, np.nan, 0xFF00 + pulses()),
}


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("size", [1, 50, None])
def test_the_same_markers_whatever_the_line_rests_at(kind, size):
    assert codes(LINES[kind], size) == MARKERS


@pytest.mark.parametrize(
    ("line", "markers"),
    [
        (runs(0, 9, 65535, 3, 0, 9, 65280, 3, 32768, 3, 0, 5), [(9, "65535"), (21, "65280"), (24, "32768")]),
        (runs(65280, 5, 0, 50, 100_000, 5, 0, 5), [(0, "65280"), (55, "100000")]),
        (runs(0xFF02, 3, 0xFF00, 200, 0xFF01, 3, 0xFF00, 9), [(0, "2"), (203, "1")]),
        (runs(0xFF00, 150, 0xFF05, 300, 0xFF00, 150, 0xFF06, 9), [(150, "5"), (600, "6")]),
        (runs(1, 300, 3, 300, 1, 300, 2, 50), [(0, "1"), (300, "3"), (600, "1"), (900, "2")]),
        (runs(769, 30, 770, 300, 769, 300), [(0, "769"), (30, "770"), (330, "769")]),
        (runs(-1, 300, 1, 300, -1, 300), [(0, "-1"), (300, "1"), (600, "-1")]),
        (runs(3, 300, 0, 50, 3, 300), [(0, "3"), (350, "3")]),
        (runs(1, 300, 0, 5, 1, 300, 0, 5, 1, 9), [(300, "1"), (605, "1")]),
        (runs(0, 5, 0.5, 5, 0, 5), [(5, "0.5")]),
        (runs(192, 900), []),
        (runs(192, 900, 197, 3), [(900, "5")]),
    ],
)
def test_wide_codes_held_labels_and_a_start_within_a_pulse(line, markers):
    assert codes(line) == codes(line, 1) == markers


def test_only_the_first_marker_waits_and_only_for_its_own_end():
    line, values = TriggerLine(SFREQ), LINES["upper byte high"].astype(float)
    assert [row for row in ROWS if line.codes(values[row : row + 1], [row])] == [154, 220, 400, 410, 700]
    assert line.note("Status") == "Status rests at 65280, which gives no marker."


LEVELS = st.sampled_from([0, 1, 2, 255, -1, 0xFF00, 0xFF01, -0x7D0000, 2.5, np.nan, np.inf])


@given(st.lists(st.tuples(LEVELS, st.sampled_from([1, 2, 40, 101])), min_size=1), st.integers(1, 70))
def test_chunks_change_nothing(spans, size):
    line = np.repeat(*zip(*spans, strict=True))
    assert codes(line, size) == codes(line)
