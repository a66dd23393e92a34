"""A WebSocket to this computer, for callers that are not asynchronous.

The threaded client of `websockets` reads and writes one TLS socket from two threads, which OpenSSL does not
allow. So its asyncio client runs here, on the one thread that touches the socket.
"""

import asyncio
import logging
import socket
import ssl
import threading
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from rtclean.sources.drivers.base import Lost

CONNECT_S = 3.0
CLOSE_S = 0.3
MAX_WAITING = 8192  # messages: half a minute of samples
# websockets logs whole frames, secrets included. This logger belongs to no tree that a program could enable.
_SILENT = logging.Logger("cortex", logging.CRITICAL + 1)


class Link:
    """Connects at once, or raises OSError, ValueError or WebSocketException."""

    def __init__(self, port: int, context: ssl.SSLContext) -> None:
        # In both queues, None ends the connection.
        self._to_send: asyncio.Queue[str | None] = asyncio.Queue()
        self._received: SimpleQueue[str | bytes | None] = SimpleQueue()
        opened: Future[asyncio.AbstractEventLoop] = Future()
        talk = self._talk(port, context, opened)
        self._thread = threading.Thread(target=asyncio.run, args=(talk,), name="cortex", daemon=True)
        self._thread.start()
        self._loop = opened.result()

    def send(self, text: str | None) -> None:
        with suppress(RuntimeError):  # the loop has ended, which `receive` reports
            self._loop.call_soon_threadsafe(self._to_send.put_nowait, text)

    def receive(self, timeout: float) -> str | bytes | None:
        """The next message, or None if there was none in time. Raises Lost after the last."""
        try:
            message = self._received.get(timeout=max(0.0, timeout))
        except Empty:
            return None
        if message is None:
            self._received.put(None)  # for the next call
            raise Lost("Cortex has closed the connection")
        return message

    def close(self) -> None:
        self.send(None)
        self._thread.join(CLOSE_S)

    async def _talk(
        self, port: int, context: ssl.SSLContext, opened: Future[asyncio.AbstractEventLoop]
    ) -> None:
        try:
            async with connect(
                f"wss://localhost:{port}",
                # With a socket of our own, websockets uses no proxy and follows no redirect.
                sock=socket.create_connection(("localhost", port), CONNECT_S),
                ssl=context,
                proxy=None,
                compression=None,
                open_timeout=CONNECT_S,
                ping_interval=None,
                close_timeout=CLOSE_S,
                logger=_SILENT,
            ) as connection:
                opened.set_result(asyncio.get_running_loop())
                self._listening = asyncio.create_task(self._listen(connection))
                while (text := await self._to_send.get()) is not None:
                    await connection.send(text)
        except Exception as error:  # once the connection is open, `_listen` reports its end
            if not opened.done():
                opened.set_exception(error)

    async def _listen(self, connection: ClientConnection) -> None:
        try:
            with suppress(OSError, WebSocketException):
                async for message in connection:
                    self._received.put(message)
                    while self._received.qsize() >= MAX_WAITING:  # nobody reads, so Cortex must wait
                        await asyncio.sleep(0.05)
        finally:
            self._received.put(None)
