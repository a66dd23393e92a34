import re
import runpy
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.cli import COMMANDS, run_command
from rtclean.cli.options import CLEANING, SERVICE, SOURCE, with_settings
from rtclean.settings import load_settings
from tests.helpers import ROOT

TOML = """\
# Übung
version = 1
source = "lsl:g.USBamp"
refs = ["Jaw", "Fp1"]
unit = "µV"
mains = 50
latency_budget = 80.5
record = 'C:\\temp\\new.xdf'

[rls]
taps = 4
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "lab.toml"

    def load(content, **flags):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(path, flags)

    return load


@pytest.mark.parametrize(
    "content",
    [
        TOML,
        *(TOML.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        TOML.replace("\n", "\r\n"),
        TOML.replace("\n", "\r"),
        TOML.replace("\n", "  \n \n").rstrip(),
        TOML.replace(" = ", "\xa0=\xa0"),
        re.sub(r"= ([\d.]+)", r'= "\1"', TOML),
        TOML.replace('["Jaw", "Fp1"]', '"Jaw, Fp1"'),
        TOML.replace("latency_budget", "Latency-Budget").replace("[rls]", "[RLS]"),
        TOML.replace("'C:\\temp\\new.xdf'", r'"C:\\temp\\new.xdf"  # not "C:\temp"'),
    ],
    ids=range(14),
)
def test_a_file_reads_the_same_however_it_was_saved_or_typed(load, content):
    settings = load(content)
    assert (settings.source, settings.stages) == ("lsl:g.USBamp", {"rls": {"taps": 4}})
    assert (settings.input.refs, settings.input.unit, settings.cleaning.mains) == (("Jaw", "Fp1"), "µV", 50)
    assert (settings.service.latency_budget, settings.service.record) == (80.5, Path("C:\\temp\\new.xdf"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('metod = "rls"', "Unknown setting 'metod'. Did you mean 'method'?"),
        ('method = "rls,cnn-lstn"', "Did you mean 'cnn-lstm'? Available: wiener-net, "),
        ("[rls]\ntap = 4", "Unknown rls setting 'tap'. Did you mean 'taps'?"),
        ("[weiner-net]\nstrength = 2", "Did you mean 'wiener-net'?"),
        ("[rls]\ntaps = 0", "Bad rls setting taps = 0"),
        ("[rls]\nmains = 50", "'mains' is under [rls]. Move it above"),
        ("mains = 55", "50 or 60"),
        ("duration = nan", "Bad setting duration"),
        ('name = " "', "must not be empty"),
        ("source = 5", "must be text"),
        ("latency_budget = 1\nlatency-budget = 2", "given twice"),
        ("version = 2", "Upgrade rtclean"),
        ("duration = 1,5", "decimal point, not a comma"),
        ("method = rls", 'Text goes in "quotes". Found: method = rls'),
        ("method = \u201crls\u201d", "curly"),
        ("prefilter = False", "small letters"),
        ('```toml\nmethod = "rls"\n```', "Found: ```toml"),
        ('\nrecord = "C:\\temp\\new.xdf"', "line 2: put a path with backslashes in 'single quotes'"),
        ('record = "D:\\users.xdf"', "'single quotes'"),
        ('name = "Проба"'.encode("cp1251"), "line 1: the file is not Unicode"),
        ('name = "表示"'.encode("cp932"), "Save it as UTF-8"),
        (bytes(range(4)) * 50, "not a text file"),
        pytest.param("#" * 1_000_001, "too long", id="long"),
    ],
)
def test_a_mistake_is_named(load, content, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load(content)


KEYS = ["refs", "mains", "method", "name", "board", "wait", "record", "unit", "rls", "rls.taps", "prefilter"]
VALUES = ["1", "-1.5", "inf", "true", '"x"', '""', "[]", "[1, {}]", "{a = 1}", "{low = []}", "2020-01-01"]


@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES) | st.text(max_size=6), max_size=2))
def test_any_file_gives_settings_or_a_message(load, entries):
    try:
        settings = load("\n".join(f"{key} = {value}" for key, value in entries.items()))
    except UserError as error:
        assert "lab.toml" in str(error) or re.match("Bad|Unknown", str(error))
    else:
        assert settings.cleaning.mains in (None, 50, 60)


def test_only_the_flags_that_are_given_override_the_file(tmp_path):
    from cyclopts import App

    @with_settings(SOURCE, CLEANING, SERVICE)
    def command(*, settings):
        return settings

    (tmp_path / "lab.toml").write_text("prefilter = false\n" + TOML, encoding="utf-8")
    flags = (
        "--mains 60 --refs A,B --refs C --board ip_port=1 --set rls.gate=false --set Wiener_Net.strength=2"
    )
    app = App(default_command=command, result_action="return_value")
    settings = app(["--config", str(tmp_path / "lab.toml"), *flags.split()])
    assert (settings.cleaning.mains, settings.cleaning.prefilter) == (60, False)
    assert (settings.input.refs, settings.input.board) == (("A", "B", "C"), {"ip_port": "1"})
    assert settings.service.latency_budget == 80.5
    assert settings.stages == {"rls": {"taps": 4, "gate": False}, "wiener-net": {"strength": 2.0}}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    assert run_command([name, "--help"]) == 0
    assert f"rtclean {name}" in capsys.readouterr().out


def test_the_manual_lists_the_settings_as_they_are_and_its_example_loads(load):
    script = runpy.run_path(str(ROOT / "scripts/docs/settings_page.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["page"](), "run scripts/docs/settings_page.py"
    assert "| None |" not in page, "a setting has no description"
    assert load(re.search(r"```toml\n(.*?)```", page, re.S)[1]).stages["rls"] == {"taps": 4}
