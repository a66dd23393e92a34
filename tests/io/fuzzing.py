"""Small files for every parser of ours, and what must hold whatever is done to them.

Both test_fuzz.py and scripts/fuzz_readers.py start from these.
"""

import traceback
import warnings

import numpy as np

from rtclean import UserError
from rtclean.io import open_mapped
from tests.io import devices
from tests.io.xdf_files import Track, labelled, xdf

_N = 40
_DATA = devices.DATA[:_N]
_TIMES = np.arange(_N) / 20


def _table(head, row):
    return (
        head
        + "".join(row.format(i=i, t=i / 250, x=x, m="left" if i == 7 else "") for i, x in enumerate(_DATA))
    ).encode()


def seeds():
    """By file name."""
    restarted = {"clock": lambda t: t + (500 if t < 6 else -3)}
    bci2000 = devices.bci2000("float32")
    tracks = [
        Track(
            _DATA[:, :2], 6 * _TIMES, rate=20, desc=labelled("C3", "Counter"), unstamped={3, 4}, **restarted
        ),
        Track(["a", "b"], [1.0, 9.0], "Markers", format="string", stamp=lambda t: 1.7e12 + 1000 * t),
        Track([0, 2, 2, 0], [1.0, 2.0, 3.0, 4.0], "Trigger", 0.5, "int16"),
    ]
    return {
        "a.xdf": xdf(*tracks, every=2.5),
        "a.dat": bci2000[: len(bci2000) - 34 * (len(devices.DATA) - _N)],
        "a.easy": devices.easy(rows=slice(90, 110)),
        "a.info": devices.enobio_info().encode(),
        "sd.txt": b"%START AT\n00000000\n" + b"".join(devices.sd_rows(_DATA)) + b"%STOP AT\n000000A0\n",
        "a.cnt": devices.neuroscan(data=_DATA),
        "plain.csv": _table("time,C3 (µV),Counter,marker\n", "{t},{x[0]},{i},{m}\n"),
        "local.csv": _table('Rate: 250 Hz\n"Zeit";"C3";"Trigger"\nms;uV;\n', '{i};"{x[0]}";0\r\n').replace(
            b".", b","
        ),
        "openbci.txt": _table(
            "%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n",
            "{i}, {x[0]}, {x[1]}, {x[2]}, {x[3]}, 12:00:{t:06.3f}, 17000000{i:02}000\n",
        ),
        "openvibe.csv": _table(
            "Time:250Hz,Epoch,C3,Event Id,Event Date,Event Duration\n", "{t},0,{x[0]},,,\n"
        )
        + b"0.16,0,1.5,769:770,0.16:0.16,0:1\n",
    }


def check(folder, name, content):
    """The file gives a consistent recording or an error that a parser meant to raise, and no warning."""
    if name == "a.info":
        (folder / "a.easy").write_bytes(devices.easy(rows=slice(20)))
    (folder / name).write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            recording, _ = open_mapped(folder / name, None, None)
            shapes = [chunk.shape for chunk in recording.chunks()]
        except UserError as error:
            # What MNE raises on a Neuroscan file is passed on as its reason.
            if error.__cause__ and not (name == "a.cnt" and _raised_in_mne(error.__cause__)):
                raise error.__cause__ from None
            return False
    assert {width for _, width in shapes} == {len(recording.channels)}
    assert sum(n for n, _ in shapes) == recording.n_samples <= len(content) + 20
    assert all(0 <= sample < recording.n_samples for sample, _ in recording.markers)
    assert all(0 <= row < recording.n_samples and lost > 0 for row, lost in recording.timing.gaps.items())
    return True


def _raised_in_mne(error):
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(module.startswith("mne.") for module in modules)
