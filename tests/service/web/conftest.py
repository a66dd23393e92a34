"""A real dashboard over the service's real Monitor and DisplayBuffer, which the tests fill by hand."""

from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest

from rtclean.cleaner import Cleaned
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.web import Dashboard


class Watched:
    def __init__(self):
        self.dashboard = Dashboard("127.0.0.1", 0)
        self.url, self.port = self.dashboard.url, urlsplit(self.dashboard.url).port

    def start(self, ch_names=("O1", "Oz", "O2", "Cz"), sfreq=256, name="amp-clean", budget=None, scores=None):
        self.monitor = Monitor(budget)
        self.monitor.phase = "running"
        self.monitor.about |= {"name": name, "source": "amp", "method": "rls", "delay_ms": 40.0}
        self.view = DisplayBuffer(self.monitor, sfreq, ch_names)
        self.dashboard.serve(self.view, scores)

    def feed(self, n, removed=0.0, faulty=False, age=0.012, state=("cleaning", "")):
        """`n` more samples. Cleaned is 10 µV at 10 Hz; raw has 30 µV at 40 Hz besides."""
        view, first = self.view, self.view.recent().end
        timestamps, ones = (first + np.arange(n)) / view.sfreq, np.ones((n, len(view.ch_names)))
        cleaned = 10 * np.sin(2 * np.pi * 10 * timestamps)[:, None] * ones
        raw = cleaned + 30 * np.sin(2 * np.pi * 40 * timestamps)[:, None]
        view.add(timestamps, Cleaned(cleaned, raw, removed * ones, faulty * ones > 0))
        batch = view.recent(first)
        self.monitor.set_output(*state)
        self.monitor.add_output(n)
        self.monitor.add_ages(np.full(n, age), np.zeros(n), np.zeros(n))
        self.monitor.add_faults(view.ch_names, batch.faulty, batch.end / view.sfreq)
        return batch

    def ask(self, path, method="GET", body=None, **headers):
        """The response, with its `body` read."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, body, headers=headers)
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()


@pytest.fixture
def watched():
    watched = Watched()
    yield watched
    watched.dashboard.close()
