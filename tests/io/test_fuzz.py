"""Damaged files give what can be saved or a clear error. scripts/fuzz_readers.py searches for longer."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.fuzzing import check, seeds

SEEDS = seeds()
WORDS = [
    b"",
    b"0",
    b"-1",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\n",
    b",",
    b'"',
    b"\0" * 50,
    b"\xff" * 8,
    b"%",
    b"<",
]
NUMBERS = st.floats().map(lambda x: struct.pack("<d", x))
EDITS = st.tuples(st.floats(0, 1), st.booleans(), st.sampled_from(WORDS) | NUMBERS | st.binary(max_size=8))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.mark.parametrize("name", SEEDS)
def test_the_undamaged_files_open(tmp_path, name):
    assert check(tmp_path, name, SEEDS[name])


@pytest.mark.parametrize("name", SEEDS)
@settings(max_examples=25)
@given(edits=st.lists(EDITS, max_size=4), kept=st.just(1.0) | st.floats(0, 1))
def test_any_edit_or_cut(folder, name, edits, kept):
    content = bytearray(SEEDS[name])
    for place, overwrite, new in edits:
        at = int(place * len(content))
        content[at : at + (len(new) if overwrite else 1)] = new
    check(folder, name, content[: int(kept * len(content))])
