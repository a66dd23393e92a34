"""Finds the headset, opens a session and reads it, spending as few of the licence's sessions as it can."""

import time
from typing import Any

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk
from rtclean.errors import UserError, check_size
from rtclean.sources.drivers.base import DeviceInfo, Lost, Pending, Unavailable
from rtclean.sources.drivers.cortex import account
from rtclean.sources.drivers.cortex import client as cortex
from rtclean.sources.drivers.cortex.account import Account, TooSoon
from rtclean.sources.drivers.cortex.client import Client, Refusal
from rtclean.sources.drivers.cortex.link import MAX_WAITING
from rtclean.sources.drivers.cortex.streams import COUNTER, TRIGGER, Streams
from rtclean.sources.lsl import local_clock
from rtclean.sources.settings import SourceSettings

SCAN_S = 20.0
# Cortex keeps a silent headset's session for 30 s, and then warns that it has ended. Leaving any sooner would
# spend a new session on a radio dropout. This limit is for a warning that never comes.
GIVE_UP_S = 45.0
MAX_WASTED = 3  # sessions in a row
DELAY = "Cortex holds its EEG back by about 200 ms; the stamps are the samples' true times."


class CortexDriver:
    """`headset` is an id, or empty for the only one. Once it has been read, no other is taken."""

    def __init__(self, headset: str, settings: SourceSettings) -> None:
        self._account = Account()
        self._context = cortex.trust(settings.cortex_ca)
        self._port = settings.cortex_port
        self._headset = headset.strip()
        self._client: Client | None = None
        self._session = ""
        self._lost = ""  # why, once the connection is lost
        self._sids: list[object] = []  # the ids that this session's messages may carry
        self._first: DeviceInfo | None = None
        self._sensors: list[str] = []  # as the headset listed them at first
        self._scan_at = 0.0
        self._error: UserError = Unavailable("Cortex is given a moment before the next session.")
        self._wasted = 0  # sessions in a row that were refused their EEG

    def open(self) -> DeviceInfo:
        """A headset that has come back changed is described, and gets no session."""
        self.close()
        if self._wasted >= MAX_WASTED:
            raise UserError(f"{self._error} No more sessions are spent on it until rtclean is restarted.")
        try:
            self._client = client = Client(self._port, self._context, self._account.hide)
            self._account.sign_in(client)
            return self._start(client, self._find_headset(client))
        except TooSoon:
            pass
        except UserError as error:
            self._error = error
        except Refusal as refusal:
            licensing = refusal.code in (*cortex.UNLICENSED, cortex.NO_SESSIONS)
            if licensing and self._session:  # another session would be refused too
                self._wasted = MAX_WASTED
            self._error = refusal.explained(self._account.licence(client) if licensing else "")
        except Lost as reason:
            self._error = Pending(f"{reason}.")
        except (LookupError, TypeError, ValueError, AttributeError):
            self._error = UserError("Cortex's reply is not as its manual says. Update both it and rtclean.")
        if self._session and not isinstance(self._error, Unavailable):
            self._wasted += 1
        self.close()
        raise self._error.with_traceback(None)

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        client, streams = self._client, self._streams
        assert client is not None
        deadline = time.monotonic() + timeout
        try:
            while not self._lost and streams.waiting < MAX_WAITING:
                message = client.next(0.0 if streams.waiting else deadline - time.monotonic())
                if message is None:
                    break
                if not message:
                    streams.warn_of_damage()
                elif "warning" in message:
                    self._handle_warning(client, message["warning"])
                elif message.get("sid") in self._sids:
                    streams.add(message)
        except Lost as reason:
            self._lost = str(reason)
        if chunk := streams.take():  # what came before a loss goes first
            return chunk
        # A session that has never given a sample is kept, or a long silence would spend one after another.
        if self._lost or (silent > GIVE_UP_S and streams.n_samples):
            raise Lost(self._lost or "Cortex sends no samples")
        return None

    def close(self) -> None:
        """The headset is left connected."""
        client, self._client = self._client, None
        session, self._session = self._session, ""
        if client and session:
            self._account.end_session(client, session)
        if client:
            client.close()

    def _find_headset(self, client: Client) -> dict[str, Any]:
        """The headset, once it is connected. Until then each call takes one step, and raises Pending."""
        listed = client.call("queryHeadsets")
        names = ", ".join(self._account.hide(headset["id"]) for headset in listed) or "none"
        found = [h for h in listed if self._headset.casefold() in ("", h["id"].casefold())]
        if len(found) > 1:
            raise UserError(f"Cortex sees several headsets: {names}. Choose one with cortex:ID.")
        if not found:
            if time.monotonic() >= self._scan_at:  # a scan harms any stream that is running
                self._scan_at = time.monotonic() + SCAN_S
                client.call("controlDevice", command="refresh")
            if client.watch(account.POLL_S, self._concerns) == cortex.SCAN_ENDED:
                self._scan_at = min(self._scan_at, time.monotonic() + account.POLL_S)
            wanted = self._headset or "a headset"
            raise Pending(f"Cortex is scanning for {wanted}, and has found: {names}. {cortex.SWITCH_ON}")
        (headset,) = found
        if headset["status"] == "connected":
            return headset
        if headset["status"] == "discovered":
            if "flex" in headset["id"].lower():
                client.watch(account.POLL_S, self._concerns)
                raise Pending(
                    f"Connect {headset['id']} in Emotiv's program, which knows its sensors' places."
                )
            client.call("controlDevice", command="connect", headset=headset["id"])
        client.watch(account.POLL_S, self._concerns)
        for other in client.call("queryHeadsets"):
            if (other["id"], other["status"]) == (headset["id"], "connected"):
                return other
        raise Pending(f"Cortex is connecting {headset['id']}.")

    def _start(self, client: Client, headset: dict[str, Any]) -> DeviceInfo:
        name, listed = headset["id"], headset["sensors"]
        sfreq = float(headset["settings"]["eegRate"])
        check_size(sfreq, len(listed))
        if self._first and (sfreq != self._first.sfreq or sorted(listed) != sorted(self._sensors)):
            return _describe(name, sfreq, listed)
        offset = _clock_offset(client, name)
        self._session = self._account.new_session(client, name)
        granted = self._subscribe(client)
        if not self._first:
            sensors = [column for column in granted["eeg"]["cols"] if column in listed]
            if not sensors:
                raise UserError(f"Cortex's EEG has none of the sensors of {name}: {', '.join(listed)}.")
            self._headset, self._sensors = name, listed
            self._first = _describe(name, sfreq, sensors)
        sensors = [channel.name for channel in self._first.channels if channel.kind == "EEG"]
        cols = {stream: about["cols"] for stream, about in granted.items()}
        self._streams = Streams(cols, sensors, sfreq, offset=offset, hide=self._account.hide)
        self._sids = [self._session, *(about.get("sid") for about in granted.values())]
        self._lost = ""
        self._wasted = 0
        return self._first

    def _subscribe(self, client: Client) -> dict[str, Any]:
        """The streams that are granted, by name. The session is paid for, so it waits out what may pass."""
        deadline = time.monotonic() + GIVE_UP_S
        wanted = ["eeg", "dev", "eq"]
        while True:
            try:
                reply = self._account.call(client, "subscribe", session=self._session, streams=wanted)
                granted = {stream["streamName"]: stream for stream in reply["success"]}
                if "eeg" in granted:
                    return granted
                refused = {stream["streamName"]: stream for stream in reply["failure"]}
                raise client.refusal(refused["eeg"])  # it comes inside an ordinary result
            except Refusal as refusal:
                if not refusal.passing or time.monotonic() > deadline:
                    raise
            time.sleep(account.POLL_S)

    def _concerns(self, warning: object) -> bool:
        """False if the warning names another session or another headset."""
        about = warning.get("message") if isinstance(warning, dict) else None
        if not isinstance(about, dict):
            return True
        if about.get("sessionId"):
            return about["sessionId"] == self._session
        named = str(about.get("headsetId", self._headset))
        return not self._headset or named.lower() == self._headset.lower()

    def _handle_warning(self, client: Client, warning: object) -> None:
        refusal = client.refusal(warning)
        if not self._concerns(warning) or refusal.code in cortex.GO_AHEAD:
            return
        if refusal.code in cortex.SESSION_ENDED:
            self._lost = str(refusal).rstrip(".")
        else:
            self._streams.warn(str(refusal.explained()))


def _clock_offset(client: Client, headset: str) -> float:
    """What turns the headset's time into ours. If Cortex cannot tell, 0: the stamps pass for Unix time."""
    clocks = {"monotonicTime": local_clock(), "systemTime": time.time()}
    try:
        return -float(client.call("syncWithHeadsetClock", headset=headset, **clocks)["adjustment"])
    except Refusal as refusal:
        if refusal.passing:
            raise
    except (LookupError, TypeError):
        pass
    return 0.0


def _describe(name: str, sfreq: float, sensors: list[str]) -> DeviceInfo:
    eeg = (Channel(sensor, "EEG", "microvolts") for sensor in sensors)
    channels = (*eeg, Channel(COUNTER), Channel(TRIGGER, "trigger"))
    return DeviceInfo(name=name, source_id=f"cortex:{name}", sfreq=sfreq, channels=channels, notes=(DELAY,))
