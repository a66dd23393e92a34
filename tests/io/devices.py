"""Recordings in the formats of single amplifiers and programs, laid out as their makers describe."""

import struct

import numpy as np

SFREQ = 500
NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
DATA = np.random.default_rng(0).normal(0, 20, (603, 8)).round(1)  # µV
MARKERS = [(100, "1"), (480, "300")]


def line(length=1, n=None):
    codes = np.zeros(n or len(DATA), int)
    for sample, text in MARKERS:
        codes[sample : sample + length] = int(text)
    return codes


def easy(data=DATA, between=3, rows=slice(None)):
    n = len(data)
    table = np.c_[1000 * data, np.full((n, between), 9806), line(n=n), 1_502_128_490_843 + 2 * np.arange(n)]
    return "".join("\t".join(f"{x:.0f}" for x in row) + "\r\n" for row in table[rows]).encode()


def enobio_info(names=NAMES):
    montage = "".join(f"\tChannel {i}: {name}\n" for i, name in enumerate(names, 1))
    return (
        f"Step Details\nAdditional channel: NONE\n\nEEG Settings\nTotal number of channels: {len(names)}\n"
        f"EEG sampling rate: 500 Samples/second\nEEG montage: \n{montage}Accelerometer data: ON\n"
    )


def nedf():
    montage = "".join(f"<Channel{i}>{name}</Channel{i}>" for i, name in enumerate(NAMES, 1))
    facts = {"TotalNumberOfChannels": 8, "EEGSamplingRate": SFREQ, "NumberOfRecordsOfEEG": len(DATA)}
    settings = "".join(f"<{tag}>{value}</{tag}>" for tag, value in (facts | {"EEGMontage": montage}).items())
    head = f"<nedf><NEDFversion>1.4</NEDFversion><EEGSettings>{settings}</EEGSettings>"
    out = f"{head}<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer></nedf>"
    out = out.encode().ljust(10240, b"\0")
    for i, (row, code) in enumerate(zip(np.rint(DATA * 6 * 8388607 / 2.4e6), line(), strict=True)):
        out += bytes(6 if i % 5 == 0 else 0) + b"".join(int(x).to_bytes(3, signed=True) for x in row)
        out += struct.pack(">i", code)
    return out


def bci2000(form=None, cue="StimulusCode", **changes):
    """The cue takes 10 bits that begin within a byte, between two other states."""
    names, other = " ".join(NAMES), {"StimulusCode": "TargetCode", "TargetCode": "StimulusCode"}[cue]
    lists = {
        "ChannelNames": f"8 {names}",
        "SourceChGain": "8" + " 0.1" * 8,
        "SourceChOffset": "8" + " -7" * 8,
    }
    values = {"SamplingRate": "500Hz", **lists, **changes}
    head = f"[ State Vector Definition ] \r\nRunning 3 0 0 0\r\n{cue} 10 0 0 3\r\n{other} 3 0 1 5\r\n"
    head += "[ Parameter Definition ] \r\n"
    for name, value in values.items():
        if value is not None:
            head += f"Source:Signal%20Properties list {name}= {value} 1 % % // a = b\r\n"
    first = "HeaderLen= {:6} SourceCh= 8 StatevectorLen= 2"
    first = f"BCI2000V= 1.1 {first} DataFormat= {form}\r\n" if form else f"{first}\r\n"
    head = first.format(len(first.format(0) + head) + 2) + head + "\r\n"
    rows = np.empty(
        len(DATA), [("signal", np.dtype(form or "int16").newbyteorder("<"), 8), ("states", "<u2")]
    )
    rows["signal"] = np.rint(10 * DATA - 7)
    rows["states"] = 5 + (line(20) << 3) + (np.arange(len(DATA)) // 70 % 2 << 13) * (other == "TargetCode")
    return head.encode() + rows.tobytes()


def neuroscan(n_bytes=2, count=None, events=2, padding=0, data=DATA):
    """`count` is what the header says of the samples, and `events` the type of the table."""
    step = 0.1 if n_bytes == 2 else 0.001  # µV
    head = bytearray(b"Version 3.0".ljust(900 + 75 * 8, b"\0"))
    samples = np.rint(data / step + 3).astype(f"<i{n_bytes}").tobytes() + bytes(padding * 8 * n_bytes)
    struct.pack_into("<H4xH", head, 370, 8, SFREQ)
    struct.pack_into("<i18xi", head, 864, len(data) if count is None else count, len(head + samples))
    for i, name in enumerate(NAMES):
        place = 100 * np.cos(i), 100 * np.sin(i)
        struct.pack_into("<10s9x2f20xh10xf8xf", head, 900 + 75 * i, name.encode(), *place, 3, 204.8, step)
    table = b"".join(
        struct.pack("<H2xi", int(text), len(head) + 8 * n_bytes * (sample + 1))
        + bytes(11 if events == 2 else 0)
        for sample, text in MARKERS
    )
    return bytes(head + samples + struct.pack("<Bii", events, len(table), 0) + table)


def ant(path, large=False, data=DATA):
    """Written by ANT's own library."""
    from antio.libeep import pyeep

    channels, written = pyeep.create_channel_info(), path.with_name("written.cnt")
    for name in (*NAMES, "BIP1"):
        pyeep.add_channel(channels, name, "CPz", "uV")
    handle = pyeep.write_cnt(str(written), SFREQ, channels, large)
    pyeep.add_samples(handle, np.c_[data, data[:, 0]].ravel().tolist(), 9)
    pyeep.close(handle)
    written.replace(path)
    path.with_suffix(".trg").write_text("0.002 18\n" + "".join(f"{s / SFREQ} 0 {t}\n" for s, t in MARKERS))


def vamp(path):
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    channels = "".join(f"Ch{i}={name},,0.05,µV\n" for i, name in enumerate(NAMES, 1))
    path.write_text(
        f"Brain Vision V-Amp Data Header File Version 1.0\n{common}MarkerFile={path.stem}.amrk\n"
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=8\nSamplingInterval=2000\n"
        f"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n{channels}",
        encoding="utf-8",
    )
    marks = "".join(f"Mk{i}=Stimulus,{text},{s + 1},1,0\n" for i, (s, text) in enumerate(MARKERS, 1))
    title = "Brain Vision V-Amp Data Marker File Version 1.0"
    path.with_suffix(".amrk").write_text(f"{title}\n{common}[Marker Infos]\n{marks}")
    np.c_[20 * DATA, np.ones(len(DATA))].astype("<f4").tofile(path.with_suffix(".eeg"))


def sd_rows(data=DATA, motion=",0010,FFF0,1F40"):
    counts = np.rint(data / 0.022351744).astype(int) % 2**24
    rows = (f"{i % 256:02X}," + ",".join(f"{x:06X}" for x in row) for i, row in enumerate(counts))
    return [f"{row}{motion if i % 10 == 3 else ''}\n".encode() for i, row in enumerate(rows)]
