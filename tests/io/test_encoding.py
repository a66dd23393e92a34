import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.io.encoding import open_text, uses_code_page

TEXT = 'unit = "µV"\nname = "Rückfuß"\n'


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_encoding_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    with open_text(tmp_path / "a") as file:
        assert file.read() == TEXT
    assert uses_code_page(tmp_path / "a") == (encoding == "cp1252")


@given(content=st.binary())
def test_any_bytes_are_text_or_refused(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    try:
        with open_text(tmp_path / "a") as file:
            assert len(file.read()) <= len(content)
    except UserError as error:
        assert "not a text file" in str(error)
