"""Serves the participant's page: its files, and the one route by which it reports and gets its orders."""

import os
import secrets
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rtclean.errors import UserError
from rtclean.experiments.protocol import SOUNDS, Protocol
from rtclean.experiments.timing import PageClock
from rtclean.service.web.site import Reply, as_json, static_files, text
from rtclean.sources import lsl

PATH = "/experiment"
MAX_PAGES = 32  # whose clocks are remembered
MAX_SOUND_BYTES = 200 * 2**20
HALTS = {
    "escape": "Esc was pressed, or full screen was left.",
    "hidden": "The page was hidden.",
    "closed": "The page was closed or reloaded.",
    "frozen": "The page froze for over a second.",
    "sound": "The browser stopped playing sound.",
    "offline": "The page lost touch with rtclean.",
}
Time = Annotated[float, Field(ge=0, le=1e11)]


class Message(BaseModel):
    """The page's whole state, so that a lost or repeated message does no harm. Times are on its clock."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    page: str = Field(max_length=40)  # a random name, new with each load
    sent: Time
    wall: Time  # Unix time
    echo: tuple[Time, Time] | None = None  # when the last answer left us, and when it reached the page
    refresh: float = Field(0, ge=0, le=2000)  # Hz; 0 until it is measured
    unsteady: float = Field(0, ge=0, le=1)  # the share of the latest frames that were dropped
    tick: Time = 0  # the step of its clock
    awake: bool = True  # whether it can keep the screen from sleeping
    sound: Literal["loading", "untested", "blocked", "heard"] = "loading"
    unplayable: list[str] = []  # sound files
    click: int = 0  # counts the clicks on Start, and is 0 from a halt until the next
    halt: Literal["escape", "hidden", "closed", "frozen", "sound", "offline"] = "closed"
    dim: bool | None = None  # whether the person wants lower contrast; None unless just chosen
    showing: int = 0  # the serial number of the trial that it has
    first: int = Field(0, ge=0)  # the step that `onsets` begins with
    onsets: list[Time] = []
    dropped: int = Field(0, ge=0, le=10**9)  # frames, during the trial's task


class Page:
    """`exchange` takes a message and its sender's clock, and gives the answer."""

    def __init__(self, protocol: Protocol, exchange: Callable[[Message, PageClock], dict[str, Any]]) -> None:
        self._exchange = exchange
        self._clocks: dict[str, PageClock] = {}
        self._run = secrets.token_hex(8)  # tells a page that is left over from another session
        self.files = static_files(Path(__file__).with_name("static"), PATH)
        self.files[PATH] = self.files.pop(f"{PATH}/index.html")
        sounds = {cue.sound for cue in protocol.cues()} - {"none"}
        routes: dict[str, str] = {}  # by a sound file's path
        for path in sounds - set(SOUNDS):
            if os.path.getsize(path) > MAX_SOUND_BYTES or not os.access(path, os.R_OK):  # noqa: PTH202
                raise UserError(f"sound = {path!r}: it cannot be read, or is larger than 200 MB.")
            route = f"{PATH}/sound/{len(routes)}"
            routes[path] = route
            self.files[route] = Reply(HTTPStatus.OK, "application/octet-stream", Path(path).read_bytes())
        setup = {"sounds": sorted(sounds), "files": routes, "texts": protocol.texts.model_dump()}
        needs = {"run": self._run, "flashes": protocol.flashes, "needsSound": protocol.needs_sound}
        self.files[f"{PATH}/setup"] = as_json(setup | needs)
        self.posts: dict[str, Callable[[bytes], Reply]] = {f"{PATH}/exchange": self._post}

    def _post(self, body: bytes) -> Reply:
        arrived = lsl.local_clock()
        try:
            message = Message.model_validate_json(body)
        except ValidationError:
            return text(HTTPStatus.BAD_REQUEST, "That is no message of the experiment's page.")
        clock = self._clocks.pop(message.page, None) or PageClock()
        self._clocks[message.page] = clock  # the most recent page comes last
        for page in list(self._clocks)[:-MAX_PAGES]:
            self._clocks.pop(page, None)
        clock.add(arrived, message.sent, message.echo, message.wall + lsl.unix_offset() - message.sent)
        return as_json(self._exchange(message, clock) | {"run": self._run, "time": lsl.local_clock()})
