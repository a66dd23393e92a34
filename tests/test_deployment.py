"""The container's files, and the set-up that they are for: one service for each amplifier."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rtclean.cli import build_app
from rtclean.sources import lsl
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream
from tests.helpers import ROOT
from tests.sources.drivers.emulators import (
    EPOC,
    USBAMP,
    Sender,
    emotiv_outlet,
    emotiv_rows,
    hear,
    outlet,
    unique,
    wait_until,
)

DOCKER = ROOT / "docker"
SECONDS = 240  # of signal at hand, of which a few are used


class Instance:
    """`rtclean run` in a process of its own, watched as Prometheus and the health check would."""

    def __init__(self, stack, source, folder):
        self.source, self._log = source, folder / f"{source}.log"
        flags = ["--method", "none", "--no-prefilter", "--wait", "inf", "--stall", "60", "--dashboard", "0"]
        with self._log.open("w") as log:
            command = [sys.executable, "-m", "rtclean", "run", f"lsl:{source}", *flags]
            self.process = subprocess.Popen(command, stdout=log)
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)

    @property
    def port(self):
        wait_until(lambda: "Dashboard: " in self._log.read_text() or self.process.poll() is not None)
        return int(re.search(r"Dashboard: .*:(\d+)/", self._log.read_text())[1])

    def metric(self, name):
        with closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("GET", "/metrics")
            families = text_string_to_metric_families(connection.getresponse().read().decode())
        return next((s for family in families for s in family.samples if s.name == f"rtclean_{name}"), None)

    def healthy(self):
        """By the image's own health check."""
        check = json.loads(re.search(r'CMD (\["python3".*\])', (DOCKER / "Dockerfile").read_text())[1])
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HEALTH_PORT", str(self.port))
            return subprocess.run([sys.executable, *check[1:]], capture_output=True).returncode == 0


def numbered(sfreq, width):
    """Each value tells its sample's number."""
    return np.add.outer(np.arange(SECONDS * sfreq) / 4, np.arange(width)).astype(np.float32)


def test_two_amplifiers_have_a_service_each_and_one_failing_leaves_the_other_alone(tmp_path):
    with ExitStack() as stack:
        first, second = (Instance(stack, unique(name), tmp_path) for name in ("g.USBamp", "Emotiv"))
        rows = emotiv_rows(numbered(128, 14), np.arange(SECONDS * 128))
        usbamp = stack.enter_context(Sender(outlet(first.source, USBAMP, 256), numbered(256, 16), 256))

        def consume(instance):
            settings = SourceSettings(wait=60, stall=60, keep_stamps=True)
            feed = stack.enter_context(closing(InputStream(f"lsl:{instance.source}-clean", settings)))
            return feed, feed.open()

        emotiv = emotiv_outlet(second.source, EPOC)
        with Sender(emotiv, rows, 128):
            wait_until(lambda: first.healthy() and second.healthy())
            (one, one_info), (two, two_info) = consume(first), consume(second)
            assert (list(one_info.ch_names), list(two_info.ch_names)) == (USBAMP, EPOC)
            assert [i.metric("stream_info").labels["source"] for i in (first, second)] == [
                first.source,
                second.source,
            ]
            hear(two, 8)
        del emotiv

        wait_until(lambda: second.metric("source_lost").value == 1 and not second.healthy())
        wait_until(first.healthy)
        rows[:, 3:-2] *= -1
        with Sender(emotiv_outlet(second.source, EPOC), rows, 128):
            wait_until(lambda: (two.read(0.1).data < 0).any())  # by the same inlet: the outlet stayed up
            assert [i.metric("reconnects_total").value for i in (first, second)] == [0, 1]

        heard = hear(one, 512)
        numbers = np.round(4 * heard.data[:, 0]).astype(int)
        assert (np.diff(numbers) == 1).all()
        assert heard.timestamps == pytest.approx(usbamp.times[numbers], abs=0.1)


def test_the_compose_files_commands_are_rtcleans():
    commands = re.findall(r"command: (\[.*\])", (DOCKER / "compose.yaml").read_text())
    parsed = [build_app().parse_args(json.loads(text), exit_on_error=False)[1].arguments for text in commands]
    amplifier, cleaner = parsed
    assert cleaner["source"] == f"lsl:{amplifier['name']}"
    assert f"HEALTH_PORT={cleaner['dashboard']}" in (DOCKER / "Dockerfile").read_text()


def test_the_image_keeps_lsl_on_one_computer():
    assert (DOCKER / "lsl_api.cfg").read_text() == lsl.LOOPBACK_CONFIG
    copied = re.search(r"COPY docker/lsl_api.cfg (\S+)", text := (DOCKER / "Dockerfile").read_text())
    assert f"LSLAPICFG={copied[1]} " in text
