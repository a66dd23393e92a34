"""A web server on threads of its own, which decides who may read the dashboard and who may give orders."""

from __future__ import annotations

import ipaddress
import os
import re
import socket
import socketserver
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from rtclean.errors import UserError
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.web.console import Farewell, control
from rtclean.service.web.site import PROBES, Experiment, Reply, Routes, Scores, Site, text

MAX_CONNECTIONS = 64
MAX_BODY_BYTES = 2**16
IDLE_S = 10.0  # a browser that neither asks nor reads for this long is dropped
HEADERS = {
    # A report that the dashboard opens inherits this policy, and has its styles and pictures inside it.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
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

    def __init__(
        self,
        host: str,
        port: int,
        routes: Routes | None = None,
        monitor: Monitor | None = None,
        experiment: Experiment | None = None,
    ) -> None:
        self.host = host
        self.site = Site(monitor or Monitor(), routes, experiment)
        self.farewell = Farewell()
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

    def announce_end(self, reason: str, failure: str = "", report: Path | None = None) -> None:
        """Tell the open pages why the run is over. They keep the `report`, to open it after we have gone."""
        end: dict[str, Any] = {"reason": reason, "failure": failure}
        if report:
            with suppress(OSError):  # the page then says that there is none
                end["report"] = {"path": str(report.absolute()), "html": report.read_text("utf-8")}
        self.farewell.say(self.site.status() | {"state": "stopped", "flowing": False, "end": end})

    def close(self) -> None:
        self.shutdown()
        self.farewell.wait_until_delivered()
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
        if not (is_probe or self._has_allowed_host()):
            advice = "Open this page by the computer's address, or as localhost."
            self._send(text(HTTPStatus.FORBIDDEN, advice))
        elif path == "/page/end":
            self.server.farewell.wait(self._send)
        else:
            self._send(self.server.site.get(path, query, self._is_from_this_computer()))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        site = self.server.site
        if self.path in site.posts:
            self._post(site.posts[self.path])
        elif self.path != "/page/control" or not site.experiment:
            self.do_PUT()
        elif not self._is_from_this_computer():
            self._refuse(HTTPStatus.FORBIDDEN, "Only a page on the computer that runs rtclean may do that.")
        elif self.headers.get_content_type() != "application/json":
            # A browser lets no other site send this type without asking first, and OPTIONS is refused.
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "An order must be sent as application/json.")
        else:
            self._post(partial(control, site.experiment))

    def _post(self, handle: Callable[[bytes], Reply]) -> None:
        # A browser says which site a POST comes from, and no page can change that.
        origin = self.headers.get("Origin", "").partition("://")[2]
        length = self.headers.get("Content-Length", "")
        if not (self._has_allowed_host() and origin == self.headers["Host"]):
            self._refuse(HTTPStatus.FORBIDDEN, "Only rtclean's own page may send this.")
        elif not (length.isdecimal() and len(length) < 9 and int(length) <= MAX_BODY_BYTES):
            self._refuse(HTTPStatus.BAD_REQUEST, "The length is missing or too great.")
        else:
            self._send(handle(self.rfile.read(int(length))))

    def do_PUT(self) -> None:
        self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "This path can only be read.", Allow="GET, HEAD")

    do_PATCH = do_DELETE = do_OPTIONS = do_PUT

    def _has_allowed_host(self) -> bool:
        hosts = self.headers.get_all("Host", [])
        return len(hosts) == 1 and host_allowed(hosts[0], self.server.host)

    def _is_from_this_computer(self) -> bool:
        if "Forwarded" in self.headers or "X-Forwarded-For" in self.headers:  # a proxy here, for anybody
            return False
        return is_local(
            self.client_address[0], self.connection.getsockname()[0], self.headers.get("Host", "")
        )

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
    name = _host_name(header)
    if not name:
        return False
    if _is_loopback(name) or name == bound.lower():
        return True
    if _is_loopback(bound.lower()):
        return False
    own_name = socket.gethostname().lower()
    return _address(name) is not None or name in (own_name, f"{own_name}.local")


def is_local(client: str, server: str, host_header: str) -> bool:
    """Whether a connection between these two addresses stays on this computer, and was meant for it.

    Even the computer's own name will not do as the Host, since others on the network can answer to it.
    """
    name = _host_name(host_header)
    return (_is_loopback(client) or client == server) and (_is_loopback(name) or name == server)


def _host_name(header: str) -> str:
    """A Host header without its port; empty if it is malformed."""
    match = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d+)?", header.strip().lower())
    return (match[1] or match[2]) if match else ""


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
