import tomllib
from collections import Counter

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.cli import run_command
from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.experiments.schedule import plan


def changed(name, key, value):
    values = table = tomllib.loads(PACKAGED[name].read_text("utf-8"))
    *parents, last = (int(part) if part.isdigit() else part for part in key.split("."))
    for part in parents:
        table = table[part]
    if value is None:
        del table[last]
    else:
        table[last] = value
    return tomli_w.dumps(values)


@pytest.mark.parametrize("name", PACKAGED)
def test_the_protocol_as_it_ran_gives_the_same_trials_again(name, tmp_path):
    protocol = load_protocol(PACKAGED[name])
    (tmp_path / "ran.toml").write_text(protocol.to_toml(), "utf-8")
    assert plan(load_protocol(tmp_path / "ran.toml")) == plan(protocol)
    for trial in (trial for block in plan(protocol) for trial in block):
        texts = [text for step in trial.steps for text in step.markers]
        assert texts[0].startswith("rtclean:trial ") and texts[-1] == "rest"


def test_the_decoders_settings_are_checked_once_and_not_written_out():
    protocol = load_protocol(PACKAGED["speller"])
    assert protocol.settings is protocol.settings and protocol.grid is protocol.grid
    assert tomllib.loads(protocol.to_toml()).keys().isdisjoint({"settings", "grid"})


@pytest.mark.parametrize(
    ("name", "counts", "minutes"),
    [
        ("ssvep", {"7": 6, "9": 6, "11": 6, "13": 6}, 2.8),
        ("clench", {"rest": 1, "artifact:clench": 1, "7": 2}, 4.1),
        ("imagery", {"rest": 1, "left": 20, "right": 20}, 7.3),
        ("imagery-words", {"left": 5, "right": 5, "words": 5}, 4.0),
        ("cursor", {"left": 15, "right": 15, "words": 5}, 6.7),
        ("sounds", {"relax": 3, "focus": 3}, 30.2),
    ],
)
def test_classes_are_balanced_and_last_as_their_sources_say(name, counts, minutes):
    trials = [trial for block in plan(load_protocol(PACKAGED[name], seed=0)) for trial in block]
    assert Counter(trial.cue for trial in trials) == counts
    assert sum(trial.seconds for trial in trials) / 60 == pytest.approx(minutes, abs=0.15)


@given(st.integers(0, 10**6))
def test_each_round_lights_every_line_once_and_none_twice_running(seed):
    trial = plan(load_protocol(PACKAGED["speller"], 2, seed=seed))[0][0]
    lit = [text for step in trial.steps for text in step.markers if "flash" in text]
    assert all(len(set(lit[at : at + 12])) == 12 for at in range(0, 144, 12))
    assert all(lit[at] != lit[at - 1] for at in range(1, 144))


@pytest.mark.parametrize(
    ("name", "key", "value", "words"),
    [
        ("ssvep", "blocks.0.lenght", 3, r"blocks\[1\].lenght.*Did you mean 'length'"),
        ("ssvep", "blocks.0.length", "4 s", r"blocks\[1\].length = '4 s'"),
        ("ssvep", "blocks.0.length", 2, r"blocks\[1\].length: the decoder needs 3.75"),
        ("ssvep", "blocks.0.task", "blink", r"blocks\[1\].task"),
        ("ssvep", "blocks.0.instruction", None, "instruction is missing"),
        ("ssvep", "freqs", [7, 7.0], "freqs: a frequency is given twice"),
        ("ssvep", "freqs", [7, 2], r"freqs\[2\] = 2"),
        ("ssvep", "decoder.windwo", 2, "decoder: .*windwo"),
        ("ssvep", "version", 2, "Upgrade"),
        ("ssvep", "version", "one", "version = 'one': it must be 1"),
        ("ssvep", "texts", {"pased": "Pauza"}, "texts.pased.*Did you mean 'paused'"),
        ("ssvep", "texts", {"seizure_warning": ""}, "texts.seizure_warning"),
        ("imagery", "blocks.1.cues.0.marker", "12", r"cues\[1\].marker = '12': a number means a flicker"),
        ("imagery", "blocks.1.trials", 3, "trials: too few"),
        ("imagery", "blocks.1.rest", [1, 2, 3], r"blocks\[2\].rest"),
        ("imagery", "freqs", [7], "freqs"),
        ("cursor", "blocks.1.up", "feet", r"blocks\[2\].up: 'feet'"),
        ("cursor", "decoder", None, "decoder.kind"),
        ("speller", "blocks.1.text", "HELLO!", r"blocks\[2\].text: '!' is not on the grid"),
        ("speller", "blocks.0.text", "Q", r"blocks\[1\].trials: a calibration needs two symbols"),
        ("speller", "blocks.0.text", None, r"blocks\[1\].text: a block needs a text"),
        ("imagery", "decoder.kind", "p300", "decoder.kind: 'p300' needs a speller block"),
        ("speller", "blocks.0.feedback", True, r"blocks\[1\].feedback"),
        (
            "sounds",
            "blocks.2.cues.1.sound",
            "baby.wav",
            r"blocks\[3\].cues\[2\].sound: .*baby.wav is no file",
        ),
    ],
)
def test_a_mistake_is_named_by_its_key(name, key, value, words, tmp_path):
    (tmp_path / "mine.toml").write_text(changed(name, key, value), "utf-8")
    with pytest.raises(UserError, match=f"mine.toml: .*{words}"):
        load_protocol(tmp_path / "mine.toml")


@pytest.mark.parametrize(("prepare", "beep"), [(0, 1), (0.5, 1), (3, 1), (0, 0), (3, 0)])
def test_a_beep_sounds_as_long_before_the_cue_as_is_asked(prepare, beep):
    protocol = load_protocol(PACKAGED["imagery"])
    protocol.blocks[1].prepare, protocol.blocks[1].beep = prepare, beep
    trial = plan(protocol)[1][0]
    (place,) = (i for i, step in enumerate(trial.steps) if step.signal == "beep")
    assert sum(step.seconds for step in trial.steps[place : trial.task_steps.start]) == beep


@pytest.mark.parametrize("length", [0.5, 2, 2.1])
def test_the_shortest_trial_of_clenching_asks_for_a_clench(length):
    protocol = load_protocol(PACKAGED["clench"])
    protocol.blocks[1].length = length
    assert [step.signal for step in plan(protocol)[1][0].steps].count("beep") == 1


@pytest.mark.parametrize(("key", "value"), [("blocks.0.prepare", None), ("version", "1")])
def test_a_speller_shows_its_symbol_long_enough_to_be_found(key, value, tmp_path):
    (tmp_path / "mine.toml").write_text(changed("speller", key, value), "utf-8")
    first = plan(load_protocol(tmp_path / "mine.toml"))[0][0].steps[0]
    assert first.view["cued"] == "Q" and first.seconds == 1


VALUES = st.recursive(
    st.booleans() | st.integers(-3, 30) | st.floats() | st.text("ab7 ", max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "task"]), inner),
    max_leaves=3,
)
KEYS = "blocks decoder decoder.kind decoder.grid freqs blocks.0 blocks.1.trials blocks.1.rest blocks.0.cues"


@pytest.mark.parametrize("name", ["cursor", "speller", "clench"])
@given(key=st.sampled_from(KEYS.split()), value=VALUES)
def test_any_value_gives_a_plan_or_a_clear_error(name, key, value, tmp_path):
    key = key.partition(".")[0] if name == "clench" and key.startswith("decoder") else key
    (tmp_path / "mine.toml").write_text(changed(name, key, value), "utf-8")
    try:
        assert all(plan(load_protocol(tmp_path / "mine.toml")))
    except UserError as error:
        assert "mine.toml" in str(error)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("svep sim -o new", "Did you mean 'ssvep'"),
        ("ssvep sim", "with -o"),
        ("ssvep -o new", "Name a source"),
        ("ssvep sim -o taken", "exists and is not empty"),
        ("ssvep sim -o taken/protocol.toml", "Cannot make the folder"),
        ("taken/protocol.toml sim -o taken --overwrite", "an input is never replaced"),
        ("ssvep sim -o new --freqs 7,x", "--freqs takes numbers"),
        ("cursor sim -o new --trials 4", "with --trials 4: trials: too few"),
        ("imagery-words sim -o new --trials 4", "Each class needs 2, which makes 6 trials"),
        ("clench sim -o new --trials 3", "--trials changes nothing"),
        ("ssvep sim -o new --report taken", "is a folder"),
    ],
)
def test_the_command_refuses_before_it_touches_anything(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").mkdir()
    assert run_command(["experiment", "ssvep", "--show"]) == 0
    (tmp_path / "taken/protocol.toml").write_text(shown := capsys.readouterr().out, "utf-8")
    assert run_command(["experiment", *arguments.split()]) == 2 and words in capsys.readouterr().err
    assert [path.name for path in tmp_path.rglob("*")] == ["taken", "protocol.toml"]
    assert (tmp_path / "taken/protocol.toml").read_text("utf-8") == shown
