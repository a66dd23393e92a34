"""The `brainflow:` source."""

import re
import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from brainflow.board_shim import BoardIds, BoardShim, BrainFlowInputParams, IpProtocolTypes
from brainflow.exit_codes import BrainFlowError, BrainFlowExitCodes

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk
from rtclean.errors import UserError, unknown
from rtclean.sources.drivers.base import DeviceInfo, Ended, Lost, Unavailable
from rtclean.sources.drivers.serial import find_ports
from rtclean.sources.lsl import BUFFER_S, local_clock, unix_offset
from rtclean.sources.settings import SourceSettings
from rtclean.text import split_list

POLL_S = 0.002  # BrainFlow has no call that waits for data
GIVE_UP_S = 2.0  # of silence, since a board that is switched off raises nothing
GIVE_UP_AT_START_S = 8.0
# BrainFlow stamps a sample when it arrives, or stretches the stamps from one packet's arrival to the next.
# These boards have a clock of their own instead, or a library of their maker's that may use one.
OWN_CLOCK = ("BioListener", "Crown", "Galea", "Notion", "OB", "Shimmer", "Sync-")
DEFAULT_NAMES = "The channel names are BrainFlow's defaults for this board (--labels overrides them)."

# BrainFlow warns of pkg_resources on Python 3.11, about which a user can do nothing.
warnings.filterwarnings("ignore", message="pkg_resources is deprecated")


def _spelling(name: str) -> str:
    return re.sub(r"[^a-z0-9]|board$", "", name.lower())


def board_names() -> dict[str, int]:
    """Each usable board's name, such as cyton-daisy, and its id."""
    unusable = (BoardIds.NO_BOARD, BoardIds.STREAMING_BOARD)
    boards = [board for board in BoardIds if board not in unusable]
    return {board.name.lower().removesuffix("_board").replace("_", "-"): board.value for board in boards}


def find_board(wanted: str) -> tuple[str, int]:
    """By id, or by name in any spelling: cyton-daisy, CYTON_DAISY_BOARD."""
    wanted = wanted.strip()
    if wanted == str(BoardIds.STREAMING_BOARD.value) or _spelling(wanted) == "streaming":
        raise UserError(
            "BrainFlow's streaming board is not supported, since it listens to multicast. "
            "Name the board itself, or publish it as an LSL stream."
        )
    boards = board_names()
    for name, number in boards.items():
        if wanted == str(number) or (_spelling(wanted) == _spelling(name)):
            return name, number
    if re.search(r"emotiv|epoc|usbamp", wanted, re.IGNORECASE):
        raise UserError(
            "BrainFlow has no driver for Emotiv or g.USBamp. Start the maker's LSL program and use "
            "lsl:NAME, or for Emotiv use cortex:."
        )
    raise unknown("BrainFlow board", wanted, boards)


def describe_board(number: int) -> dict[str, Any]:
    try:
        BoardShim.disable_board_logger()
    except OSError as error:  # the wheel's libraries for Linux and Windows are for x86-64 only
        raise UserError(f"BrainFlow's library does not load here ({error}). Build it from source.") from None
    return dict(BoardShim.get_board_descr(number))


class BrainFlowDriver:
    def __init__(self, wanted: str, settings: SourceSettings) -> None:
        self._name, self._id = find_board(wanted)
        values = {key.replace("-", "_"): value for key, value in settings.board.items()}
        self._config = str(values.pop("config", ""))
        self._params = _params(values)
        self._board: BoardShim | None = None
        self._started = False
        self._notes = () if settings.labels else (DEFAULT_NAMES,)
        self._playback = self._id == BoardIds.PLAYBACK_FILE_BOARD  # falls silent at the end of its file
        if self._playback and not {"file", "master_board"} <= values.keys():
            raise UserError("BrainFlow's playback needs --board file=PATH and --board master_board=BOARD.")

    def open(self) -> DeviceInfo:
        description = describe_board(self._params.master_board if self._playback else self._id)
        channels = _channels(description)
        if not any(channel.kind == "EEG" for channel in channels.values()):
            raise UserError(f"The BrainFlow board {self._name} has no EEG channels.")
        self._rows = list(channels)
        self._time_row = description["timestamp_channel"]
        self._packet_row = description["package_num_channel"] if "Explore" in description["name"] else None
        try:
            self._board = board = BoardShim(self._id, self._params)
            board.prepare_session()
            sfreq = description["sampling_rate"]
            if self._config:
                board.config_board(self._config)
                sfreq = int(board.get_board_sampling_rate())  # the setting may have changed it
            board.start_stream(BUFFER_S * sfreq)
        except BrainFlowError as error:
            self.close()
            raise self._explain(error) from None
        self._started = False
        params = self._params
        place = params.serial_number or params.mac_address or params.ip_address or params.serial_port
        own_stamps = description["name"].startswith(OWN_CLOCK) or "old_timestamps" in self._config
        return DeviceInfo(
            name=self._name,
            source_id=f"brainflow:{self._name}:{place}" if place else f"brainflow:{self._name}",
            sfreq=float(sfreq),
            channels=tuple(channels.values()),
            notes=self._notes,
            stamp_kind="own" if own_stamps else "arrival",
        )

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        assert self._board is not None
        deadline = local_clock() + timeout
        try:
            while not self._board.get_board_data_count():
                if silent > (GIVE_UP_S if self._started else GIVE_UP_AT_START_S):
                    raise Ended if self._playback else Lost("it is silent")
                if local_clock() >= deadline:
                    return None
                time.sleep(POLL_S)
            data = self._board.get_board_data()
        except BrainFlowError as error:
            raise Lost(f"BrainFlow reports {error}") from None
        self._started = True
        timestamps = data[self._time_row]
        if self._packet_row is not None:
            timestamps = _packet_arrivals(timestamps, data[self._packet_row])
        # BrainFlow reads the wall clock, which is slewed and stepped, so the difference is taken anew.
        return Chunk(data[self._rows].T, timestamps + unix_offset())

    def close(self) -> None:
        board, self._board = self._board, None
        if board is not None:
            with suppress(BrainFlowError):
                board.release_session()

    def _explain(self, error: BrainFlowError) -> UserError:
        code = BrainFlowExitCodes(error.exit_code)
        text = f"BrainFlow cannot start the board {self._name} ({code.name})."
        ports = f"Serial ports: {', '.join(find_ports()) or 'none'}."
        if code == BrainFlowExitCodes.INVALID_ARGUMENTS_ERROR:
            return UserError(
                f"{text} Give its connection settings, such as --board serial_port=COM3. {ports}"
            )
        if code == BrainFlowExitCodes.UNSUPPORTED_BOARD_ERROR:
            return UserError(f"{text} It has no driver for this system.")
        text += " Is it on, and free?"
        return Unavailable(f"{text} {ports}" if self._params.serial_port else text)


def _packet_arrivals(timestamps: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """Gives each sample the last stamp of its packet, since an Explore's stretched stamps hide a loss."""
    ends = np.append(np.flatnonzero(np.diff(packets)), len(packets) - 1)
    return np.repeat(timestamps[ends], np.diff(ends, prepend=-1))


def _params(values: dict[str, str | int]) -> BrainFlowInputParams:
    params = BrainFlowInputParams()
    for key, value in values.items():
        if key not in vars(params):
            raise unknown("BrainFlow setting", key, [*vars(params), "config"])
        if key == "master_board":
            value = find_board(str(value))[1]
        elif key == "ip_protocol" and str(value).upper() in IpProtocolTypes.__members__:
            value = IpProtocolTypes[str(value).upper()].value
        try:
            setattr(params, key, type(getattr(params, key))(value))
        except ValueError:
            raise UserError(f"The BrainFlow setting {key} needs a whole number, not {value!r}.") from None
    return params


def _channels(description: dict[str, Any]) -> dict[int, Channel]:
    """The channel in each row that matters. A row that a board lists as EEG and as EMG or EOG is EEG."""
    eeg_names = split_list(description.get("eeg_names", ""))
    channels: dict[int, Channel] = {}
    # BrainFlow passes on the volts and the trigger line of an ANT Neuro board as they are.
    ant = description["name"].startswith("AntNeuro")
    for kind in ("EEG", "EOG", "EMG"):
        rows = [row for row in description.get(f"{kind.lower()}_channels", []) if row not in channels]
        for i, row in enumerate(rows):
            name = eeg_names[i] if kind == "EEG" and i < len(eeg_names) else f"{kind}{i + 1}"
            channels[row] = Channel(name, kind, "volts" if ant else "microvolts")
    if ant:
        channels[description["other_channels"][0]] = Channel("Trigger", "trigger")
    for key, name in (("package_num_channel", "Counter"), ("marker_channel", "Marker")):
        if key in description:
            channels.setdefault(description[key], Channel(name))
    return channels
