"""Drives an ordinary Firefox by WebDriver BiDi, since Playwright sends it a command that it does not know."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

from websockets.sync.client import connect

from tests.decoding.running import PATIENCE_S, until

PROGRAM = shutil.which("firefox-esr") or shutil.which("firefox")
# Without these, Firefox contacts its maker's servers.
PREFERENCES = {
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.trr.mode": 5,  # no DNS over HTTPS
    "app.update.disabledForTesting": True,
    "app.normandy.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "browser.safebrowsing.update.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "dom.push.connection.enabled": False,
}


class Page:
    """The few methods of Playwright's page that a session needs."""

    def __init__(self, socket):
        self._socket, self._ids = socket, count(1)
        self.call("session.new", capabilities={})
        self._tab = {"context": self.call("browsingContext.create", type="tab")["context"]}

    def call(self, method, **params):
        self._socket.send(json.dumps({"id": next(self._ids), "method": method, "params": params}))
        answer = json.loads(self._socket.recv(PATIENCE_S))  # no event is subscribed to
        assert answer["type"] == "success", answer
        return answer["result"]

    def set_viewport_size(self, size):
        self.call("browsingContext.setViewport", **self._tab, viewport=size)

    def goto(self, url):
        self.call("browsingContext.navigate", **self._tab, url=url, wait="complete")

    def evaluate(self, function):
        done = self.call("script.evaluate", expression=f"({function})()", target=self._tab, awaitPromise=True)
        assert done["type"] == "success", done
        return done["result"].get("value")

    def inner_text(self, selector):
        return self.evaluate(f"() => document.querySelector({selector!r}).innerText")

    def wait_for_selector(self, selector, state="visible"):
        is_visible = f"() => Boolean(document.querySelector({selector!r})?.checkVisibility())"
        until(lambda: self.evaluate(is_visible) == (state == "visible"))

    def click(self, selector):
        self.wait_for_selector(f"{selector}:enabled")
        locator = {"type": "css", "value": selector}
        (node,) = self.call("browsingContext.locateNodes", **self._tab, locator=locator)["nodes"]
        element = {"type": "element", "element": {"sharedId": node["sharedId"]}}
        move = {"type": "pointerMove", "x": 0, "y": 0, "origin": element}
        presses = [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        self._perform("pointer", [move, *presses])

    def press_escape(self):
        self._perform("key", [{"type": kind, "value": "\ue00c"} for kind in ("keyDown", "keyUp")])

    def _perform(self, device, actions):
        self.call(
            "input.performActions", **self._tab, actions=[{"type": device, "id": device, "actions": actions}]
        )


@contextmanager
def firefox_page(profile, preferences=PREFERENCES):
    """In a headless Firefox, whose profile is this new folder."""
    profile.mkdir()
    lines = [f'user_pref("{name}", {json.dumps(value)});\n' for name, value in preferences.items()]
    (profile / "user.js").write_text("".join(lines))
    command = [PROGRAM, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
    address = profile / "WebDriverBiDiServer.json"
    with subprocess.Popen(command) as process:
        try:
            until(lambda: address.exists() and address.read_text().rstrip().endswith("}"))
            url = f"ws://127.0.0.1:{json.loads(address.read_text())['ws_port']}/session"
            with connect(url, proxy=None, open_timeout=PATIENCE_S, ping_interval=None) as socket:
                yield Page(socket)
        finally:
            process.kill()
