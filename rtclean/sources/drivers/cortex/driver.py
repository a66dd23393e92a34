"""Finds the headset, opens a session and reads it, spending as few of the licence's sessions as it can."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk
from rtclean.errors import UserError, check_size
from rtclean.sources.drivers.base import DeviceInfo, Lost, Pending, Unavailable
from rtclean.sources.drivers.cortex import account, codes
from rtclean.sources.drivers.cortex.account import Account, TooSoon
from rtclean.sources.drivers.cortex.client import MOST_WAITING, Client, trust
from rtclean.sources.drivers.cortex.codes import Refusal
from rtclean.sources.drivers.cortex.streams import COUNTER, TRIGGER, Streams
from rtclean.sources.lsl import local_clock

SCAN_S = 20.0
GIVE_UP_S = 5.0
MOST_WASTED = 3
DELAY = "Cortex holds its EEG back by about 200 ms; the stamps are the samples' true times."


class CortexDriver:
    """`headset` is an id, or empty for the only one. Once it has been read, no other is taken."""

    def __init__(self, headset: str, port: int, ca: Path | None) -> None:
        self._account, self._context = Account(), trust(ca)
        self._headset, self._port = headset.strip(), port
        self._client: Client | None = None
        self._session = self._lost = ""
        self._sids: list[object] = []
        self._first: DeviceInfo | None = None
        self._sensors: list[str] = []  # as the headset listed them at first
        self._scan_at = 0.0
        self._trouble: UserError = Unavailable("Cortex is given a moment before the next session.")
        self._wasted = 0  # sessions in a row that were refused their EEG

    def open(self) -> DeviceInfo:
        """A headset that has come back changed is described, and gets no session."""
        self.close()
        if self._wasted >= MOST_WASTED:
            raise UserError(f"{self._trouble} No more sessions are spent on it until rtclean is restarted.")
        try:
            self._client = client = Client(self._port, self._context, self._account.hide)
            self._account.sign_in(client)
            return self._start(client, self._find_headset(client))
        except TooSoon:
            pass
        except UserError as error:
            self._trouble = error
        except Refusal as refusal:
            licensing = refusal.code in (*codes.UNLICENSED, codes.NO_SESSIONS)
            self._wasted += MOST_WASTED * (licensing and bool(self._session))  # that will not pass
            self._trouble = refusal.explained(self._account.licence(client) if licensing else "")
        except Lost as reason:
            self._trouble = Pending(f"{reason}.")
        except (LookupError, TypeError, ValueError, AttributeError):
            self._trouble = UserError("Cortex's reply is not as its manual says. Update both it and rtclean.")
        self._wasted += bool(self._session) and not isinstance(self._trouble, Unavailable)
        self.close()
        raise self._trouble.with_traceback(None)

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        client, streams, deadline = self._client, self._streams, time.monotonic() + timeout
        assert client is not None
        try:
            while not self._lost and streams.waiting < MOST_WAITING:
                left = deadline - time.monotonic()
                if (message := client.next(0.0 if streams.waiting else left)) is None:
                    break
                if not message:
                    streams.garbled()
                elif "warning" in message:
                    self._heed(client, message["warning"])
                elif message.get("sid") in self._sids:
                    streams.add(message)
        except Lost as reason:
            self._lost = str(reason)
        if chunk := streams.take():  # what came before a loss goes first
            return chunk
        # A session that has never given a sample is kept, or a long silence would spend one after another.
        if self._lost or (silent > GIVE_UP_S and streams.samples):
            raise Lost(self._lost or "Cortex sends no samples")
        return None

    def close(self) -> None:
        """The headset is left connected."""
        client, session, self._client, self._session = self._client, self._session, None, ""
        if client and session:
            self._account.end_session(client, session)
        if client:
            client.close()

    def _find_headset(self, client: Client) -> dict[str, Any]:
        """Once it is connected. Until then each call takes one step towards that, and raises Pending."""
        listed = client.call("queryHeadsets")
        names = ", ".join(self._account.hide(headset["id"]) for headset in listed) or "none"
        found = [h for h in listed if self._headset.casefold() in ("", h["id"].casefold())]
        if len(found) > 1:
            raise UserError(f"Cortex sees several headsets: {names}. Choose one with cortex:ID.")
        if not found:
            if time.monotonic() >= self._scan_at:  # a scan harms any stream that is running
                self._scan_at = time.monotonic() + SCAN_S
                client.call("controlDevice", command="refresh")
            if client.watch(account.LOOK_S, self._concerns) == codes.SCAN_ENDED:
                self._scan_at = min(self._scan_at, time.monotonic() + account.LOOK_S)
            wanted = self._headset or "a headset"
            raise Pending(f"Cortex is scanning for {wanted}, and has found: {names}. {codes.SWITCH_ON}")
        (headset,) = found
        if headset["status"] == "connected":
            return headset
        if headset["status"] == "discovered":
            if "flex" in headset["id"].lower():
                client.watch(account.LOOK_S, self._concerns)
                raise Pending(
                    f"Connect {headset['id']} in Emotiv's program, which knows its sensors' places."
                )
            client.call("controlDevice", command="connect", headset=headset["id"])
        client.watch(account.LOOK_S, self._concerns)
        for other in client.call("queryHeadsets"):
            if (other["id"], other["status"]) == (headset["id"], "connected"):
                return other
        raise Pending(f"Cortex is connecting {headset['id']}.")

    def _start(self, client: Client, headset: dict[str, Any]) -> DeviceInfo:
        name, sfreq, listed = headset["id"], float(headset["settings"]["eegRate"]), headset["sensors"]
        check_size(sfreq, len(listed))
        if self._first and (sfreq != self._first.sfreq or sorted(listed) != sorted(self._sensors)):
            return _describe(name, sfreq, listed)
        offset = 0.0  # without it, the stamps are taken as Unix time
        with suppress(Refusal, LookupError, TypeError):
            clocks = {"monotonicTime": local_clock(), "systemTime": time.time()}
            offset = -float(client.call("syncWithHeadsetClock", headset=name, **clocks)["adjustment"])
        self._session = self._account.new_session(client, name)
        reply = self._account.call(client, "subscribe", session=self._session, streams=["eeg", "dev", "eq"])
        granted = {stream["streamName"]: stream for stream in reply["success"]}
        if "eeg" not in granted:  # a refusal comes inside an ordinary result
            raise client.refusal({stream["streamName"]: stream for stream in reply["failure"]}["eeg"])
        if not self._first:
            sensors = [column for column in granted["eeg"]["cols"] if column in listed]
            if not sensors:
                raise UserError(f"Cortex's EEG has none of the sensors of {name}: {', '.join(listed)}.")
            self._headset, self._sensors, self._first = name, listed, _describe(name, sfreq, sensors)
        sensors = [channel.name for channel in self._first.channels if channel.kind == "EEG"]
        cols = {stream: about["cols"] for stream, about in granted.items()}
        self._streams = Streams(cols, sensors, sfreq, offset, self._account.hide)
        self._sids, self._lost = [self._session, *(about.get("sid") for about in granted.values())], ""
        self._wasted = 0
        return self._first

    def _concerns(self, warning: object) -> bool:
        """Unless it names another session or another headset."""
        about = warning.get("message") if isinstance(warning, dict) else None
        if not isinstance(about, dict):
            return True
        if about.get("sessionId"):
            return about["sessionId"] == self._session
        return (
            not self._headset or str(about.get("headsetId", self._headset)).lower() == self._headset.lower()
        )

    def _heed(self, client: Client, warning: object) -> None:
        refusal = client.refusal(warning)
        if not self._concerns(warning) or refusal.code in codes.GO_AHEAD:
            return
        if refusal.code in codes.ENDED:
            self._lost = str(refusal).rstrip(".")
        else:
            self._streams.warn(str(refusal.explained()))


def _describe(name: str, sfreq: float, sensors: list[str]) -> DeviceInfo:
    eeg = (Channel(sensor, "EEG", "microvolts") for sensor in sensors)
    return DeviceInfo(
        name, f"cortex:{name}", sfreq, (*eeg, Channel(COUNTER), Channel(TRIGGER, "trigger")), (DELAY,)
    )
