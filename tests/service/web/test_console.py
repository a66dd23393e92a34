"""The operator's console: who may give orders, and how a run's end reaches the page."""

import json
import math
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from rtclean.errors import UserError
from rtclean.service.monitoring import monitor
from rtclean.service.web import console, server
from rtclean.service.web.server import is_local
from tests.decoding.running import until
from tests.experiments import lab
from tests.service.running import PATIENT, Command

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect


class Scripted:
    """Has a session's `status` and `control`, for states that a real one takes minutes to reach."""

    def __init__(self):
        self.orders = []
        self.now = {"title": "<b>Mine</b>", "state": "running", "reason": "", "complete": False}
        self.now |= {"block": 2, "blocks": 3, "trial": 7, "trials": 24, "seconds_left": 430.2}
        self.now |= {
            "hits": 5,
            "scored": 6,
            "dropped_frames": 3,
            "actions": ["pause", "repeat", "end", "note"],
        }

    def status(self):
        return self.now

    def control(self, action, text=""):
        if "refuse" in text:
            raise UserError("The session is over.")
        self.orders.append((action, text))


@pytest.fixture
def session(watched, monkeypatch):
    monkeypatch.setattr(monitor, "FLOWING_S", math.inf)
    watched.dashboard.site.experiment = session = Scripted()
    watched.start()
    watched.feed(64)
    return session


def order(watched, body='{"action": "pause"}', method="POST", **changes):
    own = {"Origin": watched.url.rstrip("/"), "Content-Type": "application/json"}
    headers = {name: value for name, value in (own | changes).items() if value}
    return watched.ask("/page/control", method, body, **headers).status


def test_only_its_own_page_may_give_an_order(watched, session):
    for origin in (None, "null", "http://other.example", f"http://127.0.0.1:{watched.port + 1}"):
        assert order(watched, Origin=origin) == 403
    assert order(watched, Host="other.example", Origin="http://other.example") == 403
    assert order(watched, **{"X-Forwarded-For": "192.0.2.9"}) == 403
    for form in (None, "text/plain", "application/x-www-form-urlencoded"):
        assert order(watched, **{"Content-Type": form}) == 415
    assert (order(watched, None, "OPTIONS"), order(watched, None, "GET")) == (405, 404)
    too_long = json.dumps({"action": "note", "text": "x" * 501})
    for body in ("", "[]", b"\xff", '{"action": "start"}', '{"action": "note", "text": "\\ud800"}', too_long):
        assert order(watched, body) == 400
    assert "frame-ancestors 'none'" in watched.ask("/").getheader("Content-Security-Policy")
    assert session.orders == []
    assert order(watched) == 200 and session.orders == [("pause", "")]


@pytest.mark.parametrize(
    ("client", "reached", "host", "local"),
    [
        ("127.0.0.1", "127.0.0.1", "localhost:80", True),
        ("::ffff:127.0.0.1", "::ffff:127.0.0.1", "127.0.0.1", True),
        ("192.0.2.7", "192.0.2.7", "192.0.2.7:80", True),
        ("192.0.2.9", "192.0.2.7", "192.0.2.7:80", False),
        ("192.0.2.9", "192.0.2.7", "localhost", False),
        ("127.0.0.1", "127.0.0.1", "lab-pc.local", False),
    ],
)
def test_which_connections_are_this_computers(client, reached, host, local):
    assert is_local(client, reached, host) == local


def test_the_console_shows_a_session_steers_it_and_opens_its_report(
    page, watched, session, monkeypatch, tmp_path
):
    page.goto(watched.url)
    expect(page.locator("#console dd")).to_have_text(["2 of 3", "7 of 24", "7:11", "5 of 6 (83%)", "3"])
    expect(page.locator("#title")).to_have_text("<b>Mine</b>")
    expect(page.locator("#resume")).to_be_disabled()
    page.dblclick("#repeat")
    expect(page.locator("#answer")).to_contain_text("repeated")
    page.click("#end")
    page.click("#keep-on")
    page.fill("#note", "refuse this")
    page.click("#add-note")
    expect(page.locator("#answer.over")).to_have_text("The session is over.")
    expect(page.locator("#note")).to_have_value("refuse this")
    assert session.orders == [("repeat", "")]

    session.now |= {"state": "paused", "reason": "The page was hidden."}
    expect(page.locator("#banner.warn")).to_contain_text("Paused. The page was hidden.")
    expect(page).to_have_title("Paused · rtclean")
    monkeypatch.setattr(server, "is_local", lambda *_: False)
    expect(page.locator("#orders")).to_be_hidden()
    assert order(watched) == 403

    # A tab in the background may not poll at all between the end and the exit.
    page.route("**/page/status", lambda route: route.abort())
    session.now |= {"state": "ended", "reason": "The session is complete.", "complete": True}
    report = tmp_path / "report.html"
    report.write_text("<style>h1 { color: green }</style><h1>5 µV</h1>", "utf-8")
    watched.dashboard.announce_end("", report=report)
    expect(page.locator("#banner.good")).to_contain_text(f"It is saved as {report}")
    watched.dashboard.close()
    with page.expect_popup() as opened:
        page.get_by_text("Open the report").click()
    expect(opened.value.get_by_text("5 µV")).to_have_css("color", "rgb(0, 128, 0)")
    assert page.locator(".bad").count() == 0


def test_waiting_pages_hear_of_the_end_and_leave_room_for_the_participants(watched):
    with ThreadPoolExecutor() as pool:
        waiting = [pool.submit(watched.ask, "/page/end") for _ in range(console.MAX_HELD)]
        until(lambda: len(watched.dashboard.farewell._held) == console.MAX_HELD)
        assert watched.ask("/page/end").status == 429
        watched.dashboard.announce_end("", "The disk is full.")
        watched.dashboard.close()
    assert {json.loads(reply.result().body)["end"]["failure"] for reply in waiting} == {"The disk is full."}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_suspension_is_blamed_on_nothing_else_and_ctrl_c_is_no_crash(page, tmp_path):
    flags = ("--method", "none", "--dashboard", 0, "--record", tmp_path / "a.xdf", "--record-only", "none")
    with Command("run", "sim", *flags, python=PATIENT) as run:
        page.goto(run.expect("Dashboard:").split()[-1])
        expect(page.locator("#state.idle")).to_have_text("Not cleaning")
        run.process.send_signal(signal.SIGSTOP)
        expect(page.locator("#state.bad")).to_have_text("No connection")
        run.process.send_signal(signal.SIGCONT)
        expect(page.locator("#events")).to_contain_text("rtclean itself did not run")
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 0 and "ERROR" not in run.output
    expect(page.locator("#banner.idle")).to_contain_text("rtclean has stopped. It was told to stop.")
    expect(page.locator("#recording.good")).to_contain_text("saved")


def test_an_operator_steers_a_real_experiment_to_its_report(page, browser, tmp_path):
    protocol = lab.shortened("clench", tmp_path, {"length": 600}, None, None, None, freqs=[])
    with (
        closing(browser.new_page()) as screen,
        lab.session(screen, tmp_path, protocol, "sim", "--method", "none") as running,
    ):
        page.goto(running.url.removesuffix("experiment"))
        expect(page.locator("#progress")).to_have_text("Waiting for Start")
        lab.click_start(screen)
        expect(page.locator("#repeat")).to_be_enabled()  # the trial has begun
        expect(page.locator("#trial")).to_have_text("1 of 1")
        page.fill("#note", "Door <b>slammed</b>")
        page.press("#note", "Enter")
        expect(page.locator("#events")).to_contain_text("Door <b>slammed</b>")
        page.click("#pause")
        expect(page.locator("#banner.warn")).to_contain_text("Paused. The operator paused")
        expect(screen.locator("#start")).to_be_disabled()
        page.click("#resume")
        expect(screen.locator("#start")).to_be_enabled()
        expect(page.locator("#progress")).to_have_text("Paused")
        page.click("#end")
        page.click("#really-end")
        running.finish()
    expect(page.locator("#state.warn")).to_have_text("Ended early")
    with page.expect_popup() as opened:
        page.get_by_text("Open the report").click()
    expect(opened.value.locator("body")).to_contain_text("Door <b>slammed</b>")
