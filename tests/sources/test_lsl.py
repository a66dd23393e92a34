import os
import time
from pathlib import Path

import pylsl
import pytest

from rtclean.channels.names import Channel
from rtclean.sources import lsl
from tests.conftest import LSL_CONFIG, check_lsl_config
from tests.sources.drivers.emulators import unique


def test_an_outlet_describes_itself_with_its_text_intact():
    name, channels = unique("a <b> & 'c'"), (Channel("<O&z>", "EEG", "microvolts"), Channel("é\0", "EOG"))
    outlet = lsl.signal_outlet(name, "clean", 256, channels, origin="UB-1", meta={"delay_ms": 62.5})
    streams = []
    for _ in range(100):
        if streams := [stream for stream in lsl.find_streams(0.2) if stream.name == name]:
            break
    assert (streams[0].kind, streams[0].sfreq) == ("clean", 256)
    info = pylsl.StreamInlet(streams[0].handle).info(30)
    assert lsl.read_channels(info) == (channels[0], Channel("é?", "EOG"))
    assert info.desc().child("rtclean").child_value("delay_ms") == "62.5"
    again = lsl.signal_outlet(name, "clean", 256, channels, origin="UB-1")
    assert again.get_info().source_id() == outlet.get_info().source_id()


def test_missing_metadata_gives_blank_channels():
    info = pylsl.StreamInfo("never-published", "EEG", 3, 256, "float32", "x")
    info.desc().append_child("channels").append_child("channel").append_child_value("label", "Oz")
    assert lsl.read_channels(info) == (Channel("Oz"), Channel("Ch2"), Channel("Ch3"))


@pytest.mark.parametrize("given", [None, lsl.LOOPBACK_CONFIG.replace("-1", "0")], ids=["missing", "other"])
def test_confining_replaces_any_other_settings_with_loopback(given, tmp_path, monkeypatch):
    chosen = []
    monkeypatch.setattr(pylsl, "set_config_content", chosen.append)
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lab.cfg"))
    if given:
        (tmp_path / "lab.cfg").write_text(given)
    lsl.confine_to_this_computer()
    check_lsl_config(for_children := Path(os.environ["LSLAPICFG"]))
    assert chosen == [for_children.read_text()] == [LSL_CONFIG.read_text()]


def test_the_unix_offset_takes_unix_time_to_lsl_s_clock():
    before, now, after = time.time(), lsl.local_clock(), time.time()
    assert before - 0.05 < now - lsl.unix_offset() < after + 0.05


def test_confining_keeps_settings_that_are_loopback_already():
    lsl.confine_to_this_computer()
    assert os.environ["LSLAPICFG"] == str(LSL_CONFIG)


def test_a_stream_of_integers_is_scaled_by_its_factor():
    info = pylsl.StreamInfo("amp", "EEG", 1, 500, "int16", "amp")
    channel = info.desc().append_child("channels").append_child("channel")
    channel.append_child_value("unit", "microvolts").append_child_value("scaling_factor", "0.1")
    assert lsl.read_channels(info)[0].unit == "0.1µV"
