"""JSON-RPC with Cortex, over a WebSocket with checked TLS. It never leaves this computer."""

import json
import logging
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from rtclean.errors import UserError
from rtclean.sources.drivers.base import Lost, Pending
from rtclean.sources.drivers.cortex.codes import GO_AHEAD, Refusal

Message = dict[str, Any]

ROOT = Path(__file__).with_name("emotiv-root.pem")
CONNECT_S, CALL_S, CLOSE_S = 3.0, 10.0, 0.3
MOST_WAITING = 8192  # messages: half a minute of samples
# websockets logs whole frames, secrets included. This logger belongs to no tree that a program could enable.
_SILENT = logging.Logger("cortex", logging.CRITICAL + 1)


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
        self._hide, self._ids, self._stack = hide, count(1), ExitStack()
        self._unasked: deque[Message] = deque(maxlen=MOST_WAITING)  # what came during a call
        try:
            # With a socket of our own, websockets uses no proxy and follows no redirect.
            link = self._stack.enter_context(socket.create_connection(("localhost", port), CONNECT_S))
            link.settimeout(None)
            opening = connect(
                f"wss://localhost:{port}",
                sock=link,
                ssl=context,
                proxy=None,
                compression=None,
                open_timeout=CONNECT_S,
                ping_interval=None,
                close_timeout=CLOSE_S,
                max_queue=MOST_WAITING,
                logger=_SILENT,
            )
            self._socket = self._stack.enter_context(opening)
        except ssl.SSLCertVerificationError as error:
            self.close()
            raise UserError(
                f"The certificate on port {port} fails its check ({error.verify_message.rstrip('.')}), so "
                "nothing was sent. Either this is not Cortex, or Emotiv has a new root: give it with "
                "--cortex-ca."
            ) from None
        except (OSError, ValueError, WebSocketException):
            self.close()
            raise Pending(f"Cortex does not answer on port {port}. Start EMOTIV Launcher.") from None

    def call(self, method: str, timeout: float | None = None, /, **params: object) -> Any:
        """The result, or Refusal."""
        number, deadline = next(self._ids), monotonic() + (timeout or CALL_S)
        try:
            self._socket.send(
                json.dumps({"jsonrpc": "2.0", "id": number, "method": method, "params": params})
            )
        except (OSError, WebSocketException):
            raise Lost("Cortex has closed the connection") from None
        while (left := deadline - monotonic()) > 0 and (message := self._receive(left)) is not None:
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

    def watch(self, seconds: float, concerns: Callable[[object], bool]) -> object:
        """Wait for a warning that things have moved on, and give its code. An obstacle raises Refusal."""
        deadline = monotonic() + seconds
        while (left := deadline - monotonic()) > 0 and (message := self.next(left)) is not None:
            if "warning" in message and concerns(message["warning"]):
                if (warning := self.refusal(message["warning"])).known:
                    raise warning
                if warning.code in GO_AHEAD:
                    return warning.code
        return None

    def refusal(self, report: Any) -> Refusal:
        """From an error, a warning or a failed subscription, whose `message` is text or an object."""
        code, text = (
            (report.get("code"), report.get("message")) if isinstance(report, dict) else (None, report)
        )
        if isinstance(text, dict):
            text = text.get("behavior") or text.get("message") or text
        return Refusal(code if isinstance(code, int) else None, self._hide(text)[:300])

    def close(self) -> None:
        self._stack.close()

    def _receive(self, timeout: float) -> Message | None:
        try:
            message = json.loads(self._socket.recv(max(0.0, timeout)))
        except TimeoutError:
            return None
        except (OSError, WebSocketException):
            raise Lost("Cortex has closed the connection") from None
        except (ValueError, RecursionError):
            return {}
        return message if isinstance(message, dict) else {}
