import gzip

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rtclean.io import open_recording
from rtclean.io.encoding import CODE_PAGES, encoding_of, open_text

TEXT = 'unit = "µV"\nname = "Rückfuß"\n'
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TABLE = "time,C3,marker\n" + "".join(f"{i / 250:.3f},{i % 37 - 18.25},\n" for i in range(6000))


def read(path):
    with open_text(path, encoding_of(path)) as file:
        return file.read()


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_encoding_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read(tmp_path / "a") == TEXT
    assert (encoding_of(tmp_path / "a") in CODE_PAGES) == (encoding == "cp1252")


@example('a="xMüller"\r\n')
@example('name="ÄÖÜ"\n')
@example("0\\")
@given(st.text(st.characters(exclude_categories=["C"]), min_size=1, max_size=30))
def test_a_short_text_in_utf_8_is_never_taken_for_another_encoding(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("text") / "a"
    path.write_bytes(text.encode())
    assert read(path) == text.replace("\r\n", "\n")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(("name", "pack"), [("a.csv", bytes), ("a.csv.gz", gzip.compress)])
def test_a_first_accent_late_in_a_long_table_is_read(tmp_path, encoding, name, pack):
    (tmp_path / name).write_bytes(pack((TABLE + "24.000,1.5,Rückfuß\n").encode(encoding)))
    recording = open_recording(tmp_path / name)
    assert recording.markers == [(6000, "Rückfuß")]
    assert any("Windows-1252" in note for note in recording.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("before", range(2**16 - 4, 2**16 + 1))
def test_a_letter_at_the_edge_of_the_sample_is_read(tmp_path, before):
    text = TABLE[:before] + "左手\n"
    (tmp_path / "a").write_bytes(text.encode())
    assert read(tmp_path / "a") == text


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_zeros_after_a_crash_do_not_change_the_letters(tmp_path, encoding):
    text = "µV\n" + TABLE[:500] + "\0" * 4097
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read(tmp_path / "a") == text


def test_a_marker_in_a_second_encoding_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_bytes(f"Übung\n{TABLE}".encode() + "24.000,1.5,Fuß\n".encode("cp1252"))
    assert any("mixes encodings" in note for note in open_recording(tmp_path / "a.csv").notes)


@given(content=st.binary())
def test_any_bytes_are_text(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    assert len(read(tmp_path / "a")) <= len(content)
