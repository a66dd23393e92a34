from rtclean.io import load_signal
from rtclean.io.marker_types import is_housekeeping
from tests.io import samples

# What a .vmrk file says, and the marker that it gives.
CUES = {
    "Comment,artifact:blink": "artifact:blink",
    r"Comment,left/right\1 fast": "left/right, fast",
    "Comment,T1": "T1",
    "Stimulus,rest": "rest",
    "Stimulus,13": "13",
    ",go": "go",
    "Stimulus,S  1": "Stimulus/S  1",
    "Response,R  1": "Response/R  1",
    "Response,left": "Response/left",
}
HOUSEKEEPING = {
    "New Segment,": "New Segment/",
    "SyncStatus,Sync On": "SyncStatus/Sync On",
    "Bad Interval,Userdefined": "Bad Interval/Userdefined",
    "DC Correction,": "DC Correction/",
}


def test_brainvision_markers_read_as_in_a_csv(tmp_path):
    samples.vhdr(tmp_path / "a.vhdr")
    marker_file = tmp_path / "a.vmrk"
    lines = [
        f"Mk{i}={text},{50 * i + 1},1,0\n" for i, text in enumerate(["New Segment,", *CUES, *HOUSEKEEPING])
    ]
    marker_file.write_text(marker_file.read_text().partition("Mk1=")[0] + "".join(lines))
    eeg = load_signal(tmp_path / "a.vhdr")
    assert eeg.markers == [(50 * i, text) for i, text in enumerate((CUES | HOUSEKEEPING).values(), 1)]
    assert [text for _, text in eeg.markers if is_housekeeping(text)] == list(HOUSEKEEPING.values())
    assert eeg.gaps == (500,)
