"""The user's credentials and token, and the calls that need them. They stay in this object's memory."""

import os
from contextlib import suppress
from time import monotonic
from typing import Any

from rtclean.errors import UserError
from rtclean.sources.drivers.base import Lost, Pending
from rtclean.sources.drivers.cortex import client as cortex
from rtclean.sources.drivers.cortex.client import Client, Refusal
from rtclean.sources.drivers.cortex.link import CLOSE_S

VARIABLES = {"clientId": "EMOTIV_CLIENT_ID", "clientSecret": "EMOTIV_CLIENT_SECRET"}
POLL_S = 2.0  # between checks of a step that the user or the headset has yet to take
ASK_AGAIN_S = 30.0
AUTHORIZE_S = 30.0  # the first goes to Emotiv's servers
FIRST_PAUSE_S = 1.0
MAX_PAUSE_S = 30.0
FORGET_S = 60.0  # without a call, after which the pause is short again


class Backoff:
    """Spaces out a call that costs something, by a pause that doubles while the calls keep coming."""

    def __init__(self) -> None:
        self._pause = self._due = 0.0

    def allows(self) -> bool:
        now = monotonic()
        if now < self._due:
            return False
        recent = self._pause > 0 and now < self._due + FORGET_S
        self._pause = min(2 * self._pause, MAX_PAUSE_S) if recent else FIRST_PAUSE_S
        self._due = now + self._pause
        return True


class TooSoon(Exception):
    """A Backoff holds the next call back, so the previous error still stands."""


class Account:
    def __init__(self) -> None:
        self._app = {key: os.environ.get(name, "").strip() for key, name in VARIABLES.items()}
        if missing := [VARIABLES[key] for key, value in self._app.items() if not value]:
            raise UserError(
                f"cortex: needs {' and '.join(missing)} in the environment. "
                "A Cortex app, made in your Emotiv account, gives the id and the secret."
            )
        self._licence = os.environ.get("EMOTIV_LICENSE", "").strip()
        self._secrets = {*self._app.values(), self._licence} - {""}
        self._token = ""
        self._ask_at = 0.0  # when access may be requested again
        self._debited = False  # a session has been drawn from the licence, and not yet used
        self._authorizing, self._spending = Backoff(), Backoff()

    def hide(self, value: object) -> str:
        """`value` as text, with any secret in it blanked out."""
        text = str(value)
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def sign_in(self, client: Client) -> None:
        if not client.call("getUserLogin"):
            client.watch(POLL_S)
            raise Pending(cortex.LOG_IN)
        if not client.call("hasAccessRight", **self._app)["accessGranted"]:
            granted = False
            if monotonic() >= self._ask_at:
                self._ask_at = monotonic() + ASK_AGAIN_S
                granted = client.call("requestAccess", **self._app)["accessGranted"]
            if not granted:
                client.watch(POLL_S)
                raise Pending(cortex.APPROVE)
        if not self._token:
            if not self._authorizing.allows():
                raise TooSoon
            self._authorize(client)

    def call(self, client: Client, method: str, /, **params: object) -> Any:
        """A call with the token, which is renewed once if it is refused."""
        if not self._token:
            self._authorize(client)
        try:
            return client.call(method, cortexToken=self._token, **params)
        except Refusal as refusal:
            if refusal.code == cortex.REFRESHING:
                self._token = ""  # the next attempt gets a new one
            if refusal.code not in cortex.BAD_TOKEN:
                raise
        old, self._token = self._token, ""
        try:
            self._keep(client.call("generateNewToken", cortexToken=old, **self._app))  # this works offline
        except Refusal:
            self._authorize(client)
        return client.call(method, cortexToken=self._token, **params)

    def new_session(self, client: Client, headset: str) -> str:
        """Returns the id of the session, which spends a unit of a licence that has a quota."""
        if not self._spending.allows():
            raise TooSoon
        self._check_licence(client)
        try:
            session = self.call(client, "createSession", headset=headset, status="active")
        except Refusal as refusal:
            if refusal.code != cortex.NO_SESSIONS or self._debited:
                raise
            self._authorize(client, debit=1)
            self._debited = True
            session = self.call(client, "createSession", headset=headset, status="active")
        self._debited = False
        return session["id"]

    def end_session(self, client: Client, session: str) -> None:
        with suppress(Lost, Refusal):  # closing the socket ends it too
            client.call("updateSession", CLOSE_S, cortexToken=self._token, session=session, status="close")

    def licence(self, client: Client) -> str:
        """A sentence on the licence in use, to explain a refusal; empty if Cortex does not tell."""
        with suppress(Refusal, Lost, LookupError, TypeError):
            return self._describe(client.call("getLicenseInfo", cortexToken=self._token)["license"])
        return ""

    def _check_licence(self, client: Client) -> None:
        """Cortex itself would spend the session first, and only then refuse its EEG."""
        try:
            found = self.call(client, "getLicenseInfo")["license"]
            if found["expired"] or "eeg" not in found["scopes"]:
                self._token = ""  # it stands for this licence, and the user may yet get another
                raise UserError(f"{cortex.LICENCE}{self._describe(found)} No session was spent.")
        except Refusal as refusal:
            if refusal.code in (cortex.REFRESHING, *cortex.BAD_TOKEN, *cortex.UNLICENSED):
                raise
        except (LookupError, TypeError):
            pass  # if Cortex does not tell, only a session can

    def _describe(self, licence: dict[str, Any]) -> str:
        state = "has expired" if licence["expired"] else f"has {licence.get('localQuota', 0)} sessions here"
        return self.hide(f" The licence {state}, and covers: {', '.join(licence['scopes']) or 'nothing'}.")

    def _authorize(self, client: Client, debit: int = 0) -> None:
        chosen = {"license": self._licence} if self._licence else {}
        reply = client.call("authorize", AUTHORIZE_S, **self._app, **chosen, debit=debit)
        self._keep(reply)
        if warning := reply.get("warning"):
            self._token = ""
            raise Pending(f"{cortex.TERMS} {client.refusal(warning)}")

    def _keep(self, reply: dict[str, Any]) -> None:
        self._token = str(reply.get("cortexToken") or "")
        self._secrets |= {self._token} - {""}
