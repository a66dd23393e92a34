"""The tutorial's commands work as they are written, and what the manual links to or names exists."""

import json
import re
import shlex
from contextlib import ExitStack

import pytest

from tests.decoding.running import PATIENCE_S, rtclean, said
from tests.experiments.lab import click_start
from tests.helpers import ROOT

TUTORIAL = (ROOT / "docs/tutorial.md").read_text("utf-8")
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/*.md")])
each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())


def output_of(process):
    output = process.communicate(timeout=2 * PATIENCE_S)[0]
    assert process.returncode == 0, output
    return output


def without_code_blocks(path):
    return re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.DOTALL)


def anchors_of(path):
    """The anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.+)", without_code_blocks(path), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.timeout(450)
def test_the_commands_work_as_written(page, tmp_path):
    commands = [shlex.split(line) for line in re.findall(r"```sh\nrtclean (.+)\n```", TUTORIAL)]
    assert len(commands) == TUTORIAL.count("```sh")
    check, record, score, calibrate, run, decode, experiment = commands
    with ExitStack() as stack:

        def start(arguments):
            return stack.enter_context(rtclean(*arguments, cwd=tmp_path))

        # Three of the commands publish sim-clean, so they take turns. The others run beside them.
        checking = start(check)
        recording = start(record)
        assert " ok" in output_of(checking)
        assert "sim-clean" in output_of(recording)

        session = start(experiment)
        assert "The first command was right" in output_of(start(score))
        assert "chance" in output_of(start(calibrate))
        page.set_viewport_size({"width": 320, "height": 180})
        page.goto(said(session, r"Open (\S+) on")[1])
        click_start(page)
        assert "subject-01" in output_of(session)

        said(start(run), "Ready")
        assert "-> " in output_of(start(decode))
    result = json.loads((tmp_path / "subject-01/result.json").read_text("utf-8"))
    assert result["cleaned"]["trials"] == 4


def test_the_tutorial_stays_short():
    assert len(TUTORIAL.split()) < 900


@each_page
def test_every_link_leads_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", without_code_blocks(path)):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            assert anchor in anchors_of(linked), target


@each_page
def test_every_named_script_and_source_file_exists(path):
    text = path.read_text("utf-8")
    for name in re.findall(r"`((?:rtclean|scripts|tests|docker|examples)/[\w./-]+)`", text):
        assert (ROOT / name).exists(), name
    for module in re.findall(r"python\s+-m\s+(scripts(?:\.\w+)+)", text):
        script = ROOT / module.replace(".", "/")
        assert script.with_suffix(".py").exists() or (script / "__main__.py").exists(), module
