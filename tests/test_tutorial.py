"""The tutorial's commands as they are written, and the manual's size and links."""

import json
import re
import shlex
from contextlib import ExitStack

import pytest

from tests.decoding.running import PATIENCE_S, rtclean, said
from tests.helpers import ROOT

TUTORIAL = (ROOT / "docs/tutorial.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.timeout(450)
def test_the_commands_work_as_written(page, tmp_path):
    commands = [shlex.split(line) for line in re.findall(r"```sh\nrtclean (.+)\n```", TUTORIAL)]
    assert len(commands) == TUTORIAL.count("```sh")
    check, record, calibrate, run, decode, experiment = commands
    with ExitStack() as stack:

        def start(words):
            return stack.enter_context(rtclean(*words, cwd=tmp_path))

        def finish(process):
            output = process.communicate(timeout=2 * PATIENCE_S)[0]
            assert process.returncode == 0, output
            return output

        checking, recording = start(check), start(record)
        assert " ok" in finish(checking) and "sim-clean" in finish(recording)
        assert "chance" in finish(start(calibrate))
        said(service := start(run), "Ready")
        assert "-> " in finish(start(decode))
        service.kill()
        page.set_viewport_size({"width": 320, "height": 180})
        page.goto(said(session := start(experiment), r"Open (\S+) on")[1])
        page.click("#start")
        assert "subject-01" in finish(session)
    assert json.loads((tmp_path / "subject-01/result.json").read_text("utf-8"))["cleaned"]["trials"] == 4


def test_the_manual_stays_short():
    words = {path.name: len(path.read_text("utf-8").split()) for path in PAGES}
    assert words["tutorial.md"] < 900 and sum(words.values()) - words["settings.md"] <= 15_000


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_link_leads_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        file = path.parent / target if target else path
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], target
