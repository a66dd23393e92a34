"""Two cleaners state the same chain exactly when they would do the same to a signal."""

import shutil

import pytest

from rtclean.cleaner import Cleaner
from rtclean.methods.model_file import packaged_models
from rtclean.provenance import Provenance
from rtclean.sources.player import Player
from tests.decoding.running import unique
from tests.decoding.signals import MOTOR, imagery_run, session


def provenance(method="rls", refs=("Jaw",), **choices):
    made = Cleaner(256, ["C3", "C4", "Jaw", "Neck"], refs, method, **choices).provenance
    return Provenance.stated_in(made.description())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"method": "rls,car"}, "method (rls,car, not rls)"),
        ({"prefilter": False}, "prefilter (false, not true)"),
        ({"options": {"prefilter": {"low": 4}}}, "prefilter.low (4.0, not 0.1)"),
        ({"options": {"rls": {"taps": 7}}}, "rls.taps (7, not "),
        ({"refs": ["Neck"]}, "refs (Neck, not Jaw)"),
    ],
)
def test_each_difference_is_named(change, named):
    (found,) = provenance(**change).differences(provenance())
    assert found.startswith(named)


def test_what_changes_nothing_is_no_difference():
    idle = {"prefilter": {"low": 0.1}, "lms": {}}
    assert not provenance(refs=["Jaw", "Neck"]).differences(
        provenance(refs=["Neck", "Jaw"], mains=50, options=idle)
    )
    assert not Provenance.stated_in({"kind": "clean", "method": "rls", "refs": "Jaw"}).differences(
        provenance()
    )
    assert Provenance.stated_in({"kind": "raw"}) is None


def test_a_model_is_known_by_its_content(tmp_path):
    copy = shutil.copy(packaged_models()["cnn-lstm"], tmp_path / "mine.onnx")
    packaged = provenance("cnn-lstm")
    assert not provenance("cnn-lstm", model=copy).differences(packaged)
    with copy.open("ab") as file:
        file.write(b"\x32\x01x")  # a doc string, in protobuf
    assert provenance("cnn-lstm", model=copy).differences(packaged)[0].startswith("model (mine.onnx@")


def test_a_cleaned_recording_states_its_chain_when_it_is_played(open_input, tmp_path):
    stated = provenance().description()
    feed, info = open_input(
        f"file:{session(tmp_path / 's.xdf', imagery_run(each=1), MOTOR, stated)}#amp-clean"
    )
    player = Player(feed, info, name := unique("played"))
    assert open_input(f"lsl:{name}")[1].provenance == info.provenance == provenance() and not player.sent


def test_offline_cleaning_differs_from_live_cleaning_which_states_nothing():
    live = Provenance("wiener-net", settings="{}")
    assert live.differences(live.marked_offline()) == ["offline (False, not True)"]


def test_a_delay_that_was_stored_as_unset_is_no_difference():
    stored, now = (Provenance("wiener-net", settings=f'{{"wiener-net.delay": {d}}}') for d in ("null", 0.032))
    assert stored.differences(now) == now.differences(stored) == []
