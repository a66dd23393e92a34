"""An output appears whole or not at all."""

import os
import threading

import pytest

from rtclean.errors import UserError
from rtclean.output import write_text, written_whole


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_write_that_fails_halfway_leaves_the_old_file_and_nothing_else(tmp_path, trouble):
    path = tmp_path / "report.json"
    path.write_text("old")
    with pytest.raises((KeyboardInterrupt, UserError)), written_whole(path) as scratch:
        scratch.write_text("half")
        raise trouble
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.skipif(os.name == "nt", reason="links need special rights there, and pipes have no path")
def test_a_link_and_a_pipe_are_written_through_and_not_replaced(tmp_path):
    link, pipe, received = tmp_path / "link", tmp_path / "pipe", []
    link.symlink_to(tmp_path / "target")
    write_text(link, "µV")
    assert link.is_symlink() and (tmp_path / "target").read_text("utf-8") == "µV"

    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_text(pipe, "text")
    reader.join(60)
    assert pipe.is_fifo() and received == ["text"]
