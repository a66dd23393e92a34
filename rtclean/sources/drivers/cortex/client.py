"""JSON-RPC with Cortex on this computer, over a WebSocket with checked TLS, and what its refusals mean."""

import json
import ssl
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

from websockets.exceptions import WebSocketException

from rtclean.errors import UserError
from rtclean.sources.drivers.base import Lost, Pending
from rtclean.sources.drivers.cortex.link import MAX_WAITING, Link

Message = dict[str, Any]

ROOT = Path(__file__).with_name("emotiv-root.pem")
CALL_S = 10.0

LOG_IN = "Log in to EMOTIV Launcher."
APPROVE = "Approve this app in EMOTIV Launcher."
TERMS = "Accept Emotiv's terms in EMOTIV Launcher."
SWITCH_ON = "Switch the headset on, and bring it near its receiver."
LICENCE = "Raw EEG needs a paid Emotiv licence with EEG access for the API; EMOTIV_LICENSE chooses one."

# Errors have negative codes, and warnings the others. Emotiv's list is incomplete, so any code may come.
NO_SESSIONS = -32019
BAD_TOKEN = (-32014, -32015, -32034)
REFRESHING = -32130
UNLICENSED = (-32002, -32016, -32024, -32027)
SCAN_ENDED = 142
GO_AHEAD = (2, 9, 17, 104, SCAN_ENDED)  # these end a wait for the user or the headset
SESSION_ENDED = (0, 1, 103)

# Advice by code. A passing obstacle may go by itself, or by a step of the user's, while rtclean waits.
_PASSING = {
    (-32102,): APPROVE,
    (-32033, 3): LOG_IN,
    (10,): f"Access was declined. {APPROVE}",
    (6, 28): TERMS,
    (-32003, -32000): "Cortex cannot reach Emotiv's servers. Is this computer online?",
    (REFRESHING,): "Cortex is renewing its login to Emotiv's servers.",
    (-32004, -32001, -32152, 100, 101, 102): SWITCH_ON,
}
_FINAL = {
    (-32021,): "Check EMOTIV_CLIENT_ID and EMOTIV_CLIENT_SECRET.",
    (-32142,): "The Cortex app is not published, so only the account that made it can use it.",
    UNLICENSED: LICENCE,
    (NO_SESSIONS,): "The licence has no sessions left for this computer.",
    BAD_TOKEN: "Cortex does not take a new token either. Log out of EMOTIV Launcher, and in again.",
    (112, 113): "Use the USB receiver, or change the headset's motion setting.",
    (-32700, -32600, -32601, -32602, -32603, -32018): "This is a fault in rtclean or in Cortex. Update both.",
}


class Refusal(Exception):
    """An error or a warning from Cortex. `text` must be free of secrets already."""

    def __init__(self, code: object, text: str) -> None:
        super().__init__(f"Cortex says: {text.rstrip('.')} (code {code}).")
        self.code = code

    @property
    def known(self) -> bool:
        return any(self.code in codes for codes in (*_PASSING, *_FINAL))

    @property
    def passing(self) -> bool:
        return any(self.code in codes for codes in _PASSING)

    def explained(self, more: str = "") -> UserError:
        for kind, table in ((Pending, _PASSING), (UserError, _FINAL)):
            for codes, advice in table.items():
                if self.code in codes:
                    return kind(f"{advice} {self}{more}")
        return UserError(str(self))


def trust(ca: Path | None) -> ssl.SSLContext:
    """Checks the chain and the name, against `ca` alone or else the system's roots and Emotiv's."""
    # From Python 3.13 the default context refuses a root without a key usage, such as Emotiv's.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca is None:
        context.load_default_certs()
    try:
        context.load_verify_locations(ca or ROOT)
    except OSError as error:
        raise UserError(f"Cannot read {ca or ROOT} as a PEM certificate: {error.strerror}.") from None
    return context


class Client:
    """One connection. `hide` takes the secrets out of whatever Cortex says. Any method may raise Lost."""

    def __init__(self, port: int, context: ssl.SSLContext, hide: Callable[[object], str]) -> None:
        self._hide = hide
        self._ids = count(1)
        self._unasked: deque[Message] = deque(maxlen=MAX_WAITING)  # what came during a call
        try:
            self._link = Link(port, context)
        except ssl.SSLCertVerificationError as error:
            raise UserError(
                f"The certificate on port {port} fails its check ({error.verify_message.rstrip('.')}), so "
                "nothing was sent. Either this is not Cortex, or Emotiv has a new root: give it with "
                "--cortex-ca."
            ) from None
        except (OSError, ValueError, WebSocketException):
            raise Pending(f"Cortex does not answer on port {port}. Start EMOTIV Launcher.") from None

    def call(self, method: str, timeout: float | None = None, /, **params: object) -> Any:
        """The result, or Refusal."""
        deadline = monotonic() + (timeout or CALL_S)
        number = next(self._ids)
        request = {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
        self._link.send(json.dumps(request))
        for message in _until(deadline, self._receive):
            # A request that could not be parsed is answered without its id.
            if "error" in message and message.get("id") in (number, None):
                raise self.refusal(message["error"])
            if message.get("id") == number:
                return message.get("result")
            self._unasked.append(message)
        raise Lost(f"Cortex does not answer {method}")

    def next(self, timeout: float) -> Message | None:
        """The next sample or warning; empty if it was unreadable, and None if there was none in time."""
        return self._unasked.popleft() if self._unasked else self._receive(timeout)

    def watch(self, seconds: float, concerns: Callable[[object], bool] = lambda warning: True) -> object:
        """Wait for a warning that things have moved on, and give its code. An obstacle raises Refusal."""
        for message in _until(monotonic() + seconds, self.next):
            if "warning" in message and concerns(message["warning"]):
                warning = self.refusal(message["warning"])
                if warning.known:
                    raise warning
                if warning.code in GO_AHEAD:
                    return warning.code
        return None

    def refusal(self, report: Any) -> Refusal:
        """From an error, a warning or a failed subscription, whose `message` is text or an object."""
        if not isinstance(report, dict):
            report = {"message": report}
        code, text = report.get("code"), report.get("message")
        if isinstance(text, dict):
            text = text.get("behavior") or text.get("message") or text
        return Refusal(code if isinstance(code, int) else None, self._hide(text)[:300])

    def close(self) -> None:
        self._link.close()

    def _receive(self, timeout: float) -> Message | None:
        text = self._link.receive(timeout)
        if text is None:
            return None
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            return {}
        return message if isinstance(message, dict) else {}


def _until(deadline: float, receive: Callable[[float], Message | None]) -> Iterator[Message]:
    """The messages that come before `deadline`."""
    while monotonic() < deadline:
        message = receive(deadline - monotonic())
        if message is None:
            return
        yield message
