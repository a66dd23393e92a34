"""The operator's console: takes the dashboard's orders for an experiment, and tells it how a run ended."""

import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from rtclean.errors import UserError
from rtclean.service.web.site import Experiment, Reply, as_json, text

MAX_NOTE = 500  # characters
HOLD_S = 5.0  # the longest that a request waits for the end
MAX_HELD = 4  # a browser opens six connections at most, and the participant's page needs one of them
DELIVER_S = 2.0


class Order(BaseModel):
    action: Literal["pause", "resume", "repeat", "end", "note"]
    text: str = Field("", max_length=MAX_NOTE)


def control(experiment: Experiment, body: bytes) -> Reply:
    """Carry out an order. The server has checked who sent it."""
    try:
        order = Order.model_validate_json(body)
        experiment.control(order.action, order.text)
    except ValidationError:
        return text(HTTPStatus.BAD_REQUEST, f"That is no order, or its text is over {MAX_NOTE} characters.")
    except UserError as error:
        return text(HTTPStatus.CONFLICT, str(error))
    return as_json(experiment.status())


class Farewell:
    """Hands each open page the last status, with any report, just before the process exits.

    A page keeps a request waiting for it. Polling would miss it, since a browser lets a hidden tab ask as
    seldom as once a minute.
    """

    def __init__(self) -> None:
        self._reply = Reply(HTTPStatus.NO_CONTENT, "text/plain", b"")
        self._said = threading.Event()
        self._held: set[int] = set()  # threads

    def wait(self, send: Callable[[Reply], None]) -> None:
        """Answer one request: at the end, or with no content if that does not come soon."""
        if len(self._held) >= MAX_HELD and not self._said.is_set():
            send(text(HTTPStatus.TOO_MANY_REQUESTS, "Too many pages are open."))
            return
        self._held.add(threading.get_ident())
        try:
            self._said.wait(HOLD_S)
            send(self._reply)
        finally:
            self._held.discard(threading.get_ident())

    def say(self, status: dict[str, Any]) -> None:
        self._reply = as_json(status)
        self._said.set()

    def wait_until_delivered(self) -> None:
        deadline = time.monotonic() + DELIVER_S
        while self._said.is_set() and self._held and time.monotonic() < deadline:
            time.sleep(0.01)
