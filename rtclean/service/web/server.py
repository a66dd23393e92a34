"""A web server on threads of its own. The dashboard only ever reads the service's `DisplayBuffer`."""

from __future__ import annotations

import ipaddress
import os
import re
import socket
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from rtclean.errors import UserError
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.web.site import PROBES, Reply, Routes, Scores, Site, text

MAX_CONNECTIONS = 64
MAX_BODY_BYTES = 2**16
IDLE_S = 10.0  # a browser that neither asks nor reads for this long is dropped
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Dashboard(socketserver.ThreadingTCPServer):
    """Listens at once, so a taken port is found before the source is opened. Port 0 picks a free one.

    Until `serve` is called, the page says that it is waiting and /healthz fails.
    It is no HTTPServer, because that looks its own name up and so can hang on a network with no DNS.
    """

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows this would let two services share a port
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, host: str, port: int, routes: Routes | None = None) -> None:
        self.host = host
        self.site = Site(routes)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._connections: set[Any] = set()
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError, UnicodeError) as error:
            raise UserError(
                f"Cannot serve the dashboard on {host!r}, port {port}: {getattr(error, 'strerror', error)}. "
                "Choose another with --dashboard or --dashboard-host; port 0 picks a free one."
            ) from None
        address = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        if ":" in address:
            address = f"[{address}]"
        self.url = f"http://{address}:{self.server_address[1]}/"
        threading.Thread(target=self.serve_forever, args=(0.2,), name="web", daemon=True).start()

    def serve(self, view: DisplayBuffer, scores: Scores | None = None) -> None:
        """`scores` gives the demo's running accuracy."""
        self.site.show(view, scores)

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for request in self._connections.copy():  # a browser keeps its own open, and would still be answered
            self.shutdown_request(request)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._connections.add(request)
        return len(self._connections) <= MAX_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that went away is no news
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard
    protocol_version = "HTTP/1.1"
    timeout = IDLE_S
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        # Prometheus and a container's health check come under names that cannot be known here.
        is_probe = path in PROBES and not _is_loopback(self.server.host.lower())
        if is_probe or self._has_allowed_host():
            self._send(self.server.site.get(path, query))
        else:
            advice = "Open this page by the computer's address, or as localhost."
            self._send(text(HTTPStatus.FORBIDDEN, advice))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        handle = self.server.site.posts.get(self.path)
        # A browser says which site a POST comes from, and no page can change that.
        origin = self.headers.get("Origin", "").partition("://")[2]
        length = self.headers.get("Content-Length", "")
        if not handle:
            self.do_PUT()
        elif not (self._has_allowed_host() and origin == self.headers["Host"]):
            self._refuse(HTTPStatus.FORBIDDEN, "Only rtclean's own page may send this.")
        elif not (length.isdecimal() and len(length) < 9 and int(length) <= MAX_BODY_BYTES):
            self._refuse(HTTPStatus.BAD_REQUEST, "The length is missing or too great.")
        else:
            self._send(handle(self.rfile.read(int(length))))

    def do_PUT(self) -> None:
        self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only.", Allow="GET, HEAD")

    do_PATCH = do_DELETE = do_OPTIONS = do_PUT

    def _has_allowed_host(self) -> bool:
        hosts = self.headers.get_all("Host", [])
        return len(hosts) == 1 and host_allowed(hosts[0], self.server.host)

    def _refuse(self, status: HTTPStatus, message: str, **headers: str) -> None:
        self.close_connection = True  # the request's body is left unread
        self._send(text(status, message), **headers)

    def _send(self, reply: Reply, **headers: str) -> None:
        self.send_response_only(reply.status)
        headers |= {"Content-Type": reply.type, "Content-Length": str(len(reply.body))}
        for name, value in (HEADERS | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged, since the terminal belongs to the service's status."""


def host_allowed(header: str, bound: str) -> bool:
    """Whether a server that was told to listen on `bound` may answer a request with this Host header.

    A page on another site can point a name of its own at this computer and then read whatever answers
    to that name. So only names that no other site controls are accepted. The port is not compared,
    since a tunnel or a container changes it.
    """
    match = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d+)?", header.strip().lower())
    if not match:
        return False
    name = match[1] or match[2]
    if _is_loopback(name) or name == bound.lower():
        return True
    if _is_loopback(bound.lower()):
        return False
    own_name = socket.gethostname().lower()
    return _address(name) is not None or name in (own_name, f"{own_name}.local")


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
