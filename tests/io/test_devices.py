"""The formats of single amplifiers and programs, in the variants that their makers describe."""

import gzip
from functools import partial

import numpy as np
import pytest

from rtclean import UserError
from rtclean.io import load_signal, open_recording
from tests.io import devices
from tests.io.devices import DATA, MARKERS, NAMES, SFREQ


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr("rtclean.io.recording._VALUES_PER_CHUNK", 1)  # so that each file has seams

    def saved(name, content):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return saved


def check(path, data=DATA, names=NAMES, markers=MARKERS, sfreq=SFREQ):
    eeg = load_signal(path)
    assert (eeg.sfreq, list(eeg.ch_names)) == (sfreq, names)
    assert [(sample, text.removeprefix("Stimulus/")) for sample, text in eeg.markers] == markers
    np.testing.assert_allclose(eeg.data, data, atol=0.03)
    return " ".join(eeg.notes)


def numbered(count, form="Ch{}", first=1):
    return [form.format(i + first) for i in range(count)]


@pytest.mark.parametrize("between", [0, 1, 3, 4])
@pytest.mark.parametrize("count", [8, 20, 32])
def test_easy_is_told_by_its_width(saved, count, between):
    data = np.random.default_rng(0).normal(0, 20, (500, count))
    assert "--labels" in check(saved("a.easy", devices.easy(data, between)), data, numbered(count))


def test_easy_takes_names_from_its_info_even_when_compressed(saved):
    info = saved("a.b.info", devices.enobio_info().encode())
    check(saved("a.b.easy.gz", gzip.compress(devices.easy())))
    path = saved("a.b.easy", devices.easy())
    check(info)
    assert open_recording(path).start.year == 2017
    info.write_text(devices.enobio_info(numbered(20, "E{}")))
    assert "was not used" in check(path, names=numbered(8))


def test_a_starstims_stimulating_electrodes_are_not_eeg(saved):
    kinds = ["Stimulation Anodal", "Return", *["EEG Recording"] * 6]
    listed = (f"Channel {i + 1}: \n Position: {NAMES[i]}\n Type: {kind}\n" for i, kind in enumerate(kinds))
    saved("a.info", "".join(listed).encode())
    check(saved("a.easy", devices.easy()), DATA[:, 2:], NAMES[2:])


def test_easy_that_is_cut_or_of_another_width(saved):
    notes = check(saved("a.easy", devices.easy()[:-5]), DATA[:-1], numbered(8))
    assert "Left out 1 line" in notes
    with pytest.raises(UserError, match="Found 12 columns"):
        open_recording(saved("a.easy", devices.easy(between=2)))


BCI2000 = {
    "version 1.0": {},
    "int32": {"form": "int32"},
    "float32": {"form": "float32"},
    "a cursor task": {"cue": "TargetCode"},
    "units": {"SamplingRate": "0.5kHz", "SourceChGain": "8 0.1muV 100nV 1e-4mV 1e-7V" + " .1uV" * 4},
    "labelled lists": {"SourceChGain": f"{{ {' '.join(NAMES)} }}" + " 0.1" * 8},
    "longer lists": {"SourceChOffset": "16" + " -7" * 16},
}
FILES = {f"BCI2000, {kind}": ("a.dat", partial(devices.bci2000, **how)) for kind, how in BCI2000.items()}
FILES |= {
    f"Neuroscan, {8 * size} bits, count {count}": (
        "a.cnt",
        partial(devices.neuroscan, size, count, size // 2),
    )
    for size in (2, 4)
    for count in (None, 0, -1, 250, 2 * len(DATA))
}
FILES |= {"Neuroscan, padded": ("a.cnt", partial(devices.neuroscan, 4, padding=77))}
FILES |= {"NEDF": ("a.nedf", devices.nedf)}


@pytest.mark.parametrize("kind", FILES)
def test_every_variant_gives_the_same_eeg(saved, kind):
    name, make = FILES[kind]
    assert "Warning" not in check(saved(name, make()))


def test_bci2000_names_may_be_absent_or_escaped_and_its_states_are_kept(saved):
    saved("a.vhdr", b"an export of the same name")
    for stated, names in ((None, []), ("0", []), ("1 auto", []), ("2 Left%20ear %", ["Left ear"])):
        path = saved("a.dat", devices.bci2000(ChannelNames=stated))
        check(path, names=names + numbered(8)[len(names) :])
    recording = open_recording(path)
    assert [channel.name for channel in recording.channels[8:]] == ["Running", "StimulusCode", "TargetCode"]
    np.testing.assert_array_equal(recording.read()[100, 8:], [5, 1, 1])


def test_bci2000_with_something_missing(saved):
    assert "cut short" in check(saved("a.dat", devices.bci2000()[:-3]), DATA[:-1])
    assert "are counts" in check(saved("a.dat", devices.bci2000(SourceChGain="1 auto")), 10 * DATA - 7)
    path = saved("a.dat", devices.bci2000(SamplingRate="auto"))
    with pytest.raises(UserError, match="--sfreq"):
        open_recording(path)
    assert open_recording(path, 250).sfreq == 250
    with pytest.raises(UserError, match="not a BCI2000 file"):
        open_recording(saved("a.dat", bytes(999)))


@pytest.mark.parametrize("size", [2, 4])
def test_neuroscan_that_was_never_closed_keeps_its_samples(saved, size):
    path = saved("a.cnt", devices.neuroscan(size, 0)[: 1500 + 8 * size * 500 + 3])
    assert "markers are lost" in check(path, DATA[:500], markers=[])


def test_neuroscan_of_32_bits_with_large_offsets(saved):
    data = DATA + 3e4 * np.arange(-3, 5)
    check(saved("a.cnt", devices.neuroscan(4, 0, data=data)), data)


def test_any_part_opens_a_vamp_recording(tmp_path):
    devices.vamp(tmp_path / "a.ahdr")
    for suffix in ("ahdr", "amrk", "eeg"):
        check(tmp_path / f"a.{suffix}")
    (tmp_path / "a.ahdr").unlink()
    with pytest.raises(UserError, match=r"a\.vhdr or a\.ahdr"):
        open_recording(tmp_path / "a.eeg")


@pytest.mark.parametrize(("name", "large"), [("a.cnt", False), ("a.CNT", True)])
def test_ant_is_told_from_neuroscan_and_refused_when_cut(tmp_path, name, large):
    pytest.importorskip("antio")
    path = tmp_path / name
    devices.ant(path, large)
    assert "BIP1" in check(path)
    path.write_bytes(path.read_bytes()[:-20])  # on which ANT's library never returns
    with pytest.raises(UserError, match="cut short"):
        open_recording(path)


def test_ant_that_is_damaged_within_cannot_take_rtclean_down(tmp_path):
    pytest.importorskip("antio")
    path = tmp_path / "a.cnt"
    devices.ant(path)
    path.write_bytes(path.read_bytes().replace(b"[Channels]", b"[Chaanels]"))
    with pytest.raises(UserError, match="damaged"):
        open_recording(path)


SD_NAMES = partial(numbered, form="EXG Channel {}", first=0)


@pytest.mark.parametrize("erased", [b"\0", b"\xff"])
@pytest.mark.parametrize("width", [8, 16])
def test_an_sd_card_that_was_stopped_early(saved, width, erased):
    data = np.random.default_rng(0).normal(0, 20, (300, width)) + np.linspace(-9e4, 9e4, width)
    content = b"%STOP AT\n0000BFCC\n" + b"".join(devices.sd_rows(data))[:-9] + erased * 2_000_000
    path = saved("OBCI_0A.TXT", content)
    assert "Left out 1 line" in check(path, data[:-1], SD_NAMES(width), [], 250)
    np.testing.assert_allclose(open_recording(path).read()[[3, 12], -4:-1], [[0.002, -0.002, 1]] * 2)


@pytest.mark.parametrize(
    ("head", "foot", "sfreq"),
    [
        (b"", b"", 250),
        (b"", b"\n%SamplingFreq:\n003E8\n", 1000),
        (b"%START AT\n00000000\n", b"%STOP AT\n000004C0\n\n", 500),
    ],
)
def test_an_sd_cards_footer_gives_its_rate_and_its_end(saved, head, foot, sfreq):
    rows = devices.sd_rows(motion="")
    foot += b"%Total time mS:\n00000970\n%block, uS\n00000011,00000AAA\n" + b"".join(rows[:9])
    notes = check(saved("a.txt", head + b"".join(rows) + foot), DATA, SD_NAMES(8), [], sfreq)
    assert "Left out" not in notes and "Accel" not in notes
