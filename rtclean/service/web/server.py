"""A web server on threads of its own. The dashboard only ever reads the service's `DisplayBuffer`."""

from __future__ import annotations

import os
import socket
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from rtclean.errors import UserError
from rtclean.service.monitoring.display import DisplayBuffer
from rtclean.service.web.hosts import host_allowed, is_loopback
from rtclean.service.web.site import PROBES, Reply, Routes, Scores, Site, text

MOST_CONNECTIONS = 64
LONGEST_BODY = 2**16
IDLE_S = 10.0  # a browser that neither asks nor reads for this long is dropped
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Dashboard:
    """Listens at once, so a taken port is found before the source is opened. Port 0 picks a free one.

    Until `serve` is called, the page says that it is waiting and /healthz fails.
    """

    def __init__(self, host: str, port: int, more: Routes | None = None) -> None:
        try:
            self._server = _Server(host, port, Site(more))
        except (OSError, TypeError, UnicodeError) as error:
            raise UserError(
                f"Cannot serve the dashboard on {host!r}, port {port}: {getattr(error, 'strerror', error)}. "
                "Choose another with --dashboard or --dashboard-host; port 0 picks a free one."
            ) from None
        shown = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://{f'[{shown}]' if ':' in shown else shown}:{self._server.server_address[1]}/"
        threading.Thread(target=self._server.serve_forever, args=(0.2,), name="web", daemon=True).start()

    def serve(self, view: DisplayBuffer, scores: Scores | None = None) -> None:
        """`scores` gives the demo's running accuracy."""
        self._server.site.show(view, scores)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


class _Server(socketserver.ThreadingTCPServer):
    """Not HTTPServer, which looks its own name up and so can hang on a network with no DNS."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows this would let two services share a port
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, host: str, port: int, site: Site) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.host, self.site = host, site
        self._open: set[Any] = set()
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= MOST_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def server_close(self) -> None:
        super().server_close()
        for request in self._open.copy():  # a browser keeps its connection, and would go on being answered
            self.shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that went away is no news
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    timeout = IDLE_S
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        bound, hosts = self.server.host, self.headers.get_all("Host", [])
        # Prometheus and a container's health check come under names that cannot be known here.
        probe = path in PROBES and not is_loopback(bound.lower())
        if probe or (len(hosts) == 1 and host_allowed(hosts[0], bound)):
            self._send(self.server.site.get(path, query))
        else:
            self._send(
                text(HTTPStatus.FORBIDDEN, "Open this page by the computer's address, or as localhost.")
            )

    do_HEAD = do_GET

    def do_POST(self) -> None:
        if not (handle := self.server.site.posts.get(self.path)):
            return self._refuse()
        # A browser says which site a POST comes from, and no page can change that.
        hosts, length = self.headers.get_all("Host", []), self.headers.get("Content-Length", "")
        own = len(hosts) == 1 and host_allowed(hosts[0], self.server.host)
        if not (own and self.headers.get("Origin", "").partition("://")[2] == hosts[0]):
            self.close_connection = True
            return self._send(text(HTTPStatus.FORBIDDEN, "Only rtclean's own page may send this."))
        if not (length.isdecimal() and len(length) < 9 and int(length) <= LONGEST_BODY):
            self.close_connection = True
            return self._send(text(HTTPStatus.BAD_REQUEST, "The length is missing or too great."))
        self._send(handle(self.rfile.read(int(length))))

    def _refuse(self) -> None:
        self.close_connection = True  # its body is left unread
        self._send(text(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only."), Allow="GET, HEAD")

    do_PUT = do_PATCH = do_DELETE = do_OPTIONS = _refuse

    def _send(self, reply: Reply, **more: str) -> None:
        self.send_response_only(reply.status)
        headers = {**HEADERS, **more, "Content-Type": reply.type, "Content-Length": str(len(reply.body))}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the service's status."""
