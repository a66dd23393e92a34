import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from rtclean.errors import UserError
from rtclean.service.monitoring import monitor
from rtclean.service.web import Dashboard
from rtclean.service.web.server import host_allowed
from rtclean.service.web.site import FAULTY, pack_signal
from tests.helpers import ROOT


def metrics(watched):
    families = text_string_to_metric_families(watched.ask("/metrics").body.decode())
    return [sample for family in families for sample in family.samples]


def test_health_follows_the_samples(watched, monkeypatch):
    assert watched.ask("/healthz").status == 503
    watched.start()
    assert watched.ask("/healthz").status == 503
    monkeypatch.setattr(monitor, "FLOWING_S", 600)
    watched.feed(8)
    assert (watched.ask("/healthz").status, watched.ask("/healthz").body) == (200, b"ok\n")
    monkeypatch.setattr(monitor, "FLOWING_S", 0)
    watched.monitor.lost = "Lost the source amp."
    reply = watched.ask("/healthz")
    assert reply.status == 503 and b"Lost the source amp." in reply.body


def test_metrics_count_and_latency_is_a_histogram(watched):
    assert {s.name: s.value for s in metrics(watched)}["rtclean_flowing"] == 0
    name = 'a "b"\\\n} 1 µ'
    watched.start(name=name, budget=80)
    watched.feed(30, age=0.004)
    watched.feed(10, age=0.060, faulty=np.array([0, 1, 0, 0]))
    watched.monitor.counts["reconnects"] = 2
    samples = metrics(watched)
    values = {s.name.removeprefix("rtclean_"): s.value for s in samples}
    assert all(s.name.startswith("rtclean_") for s in samples)
    assert (values["samples_out_total"], values["reconnects_total"], values["faulty_channels"]) == (40, 2, 1)
    assert (values["delay_seconds"], values["latency_budget_seconds"]) == (0.04, 0.08)
    assert (values["latency_seconds_count"], values["latency_seconds_sum"]) == (40, pytest.approx(0.72))
    buckets = {s.labels["le"]: s.value for s in samples if s.name == "rtclean_latency_seconds_bucket"}
    assert [buckets[edge] for edge in ("0.002", "0.005", "0.05", "0.075", "+Inf")] == [0, 30, 30, 40, 40]
    assert [s.labels["name"] for s in samples if s.name == "rtclean_stream_info"] == [name]


def test_the_manual_lists_every_metric(watched):
    watched.start(budget=80)
    manual = (ROOT / "docs/monitoring.md").read_text(encoding="utf-8")
    names = {
        s.name for s in metrics(watched) if not s.name.startswith(("rtclean_process", "rtclean_latency_s"))
    }
    assert [name for name in names if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("path", ["/", "/page/status", "/metrics", "/healthz"])
def test_another_sites_name_is_refused(watched, path):
    assert watched.ask(path, Host=f"other.example:{watched.port}").status == 403
    assert watched.ask(path, Host="localhost:8000").status in (200, 503)


@pytest.mark.parametrize(
    ("header", "on_loopback", "on_all"),
    [
        ("127.0.0.1:80", True, True),
        ("LOCALHOST.", True, True),
        ("[::1]:9000", True, True),
        ("192.0.2.7:9000", False, True),
        ("lab-pc.local", False, True),
        ("127.0.0.1.other.example", False, False),
        ("localhost@other.example", False, False),
        ("lab-pc.other.example", False, False),
        ("", False, False),
    ],
)
def test_which_names_are_answered(monkeypatch, header, on_loopback, on_all):
    monkeypatch.setattr(socket, "gethostname", lambda: "Lab-PC")
    assert (host_allowed(header, "127.0.0.1"), host_allowed(header, "0.0.0.0")) == (on_loopback, on_all)


@given(st.text())
def test_no_name_under_another_domain_is_answered(label):
    assert not host_allowed(f"{label}.example", "0.0.0.0")


def test_it_is_read_only_and_serves_only_its_own_files(watched):
    watched.start()
    assert {watched.ask("/", method).status for method in ("POST", "PUT", "DELETE")} == {405}
    for path in ("/../server.py", "/vendor", "/page/signal?since=-1", "/page/signal"):
        assert watched.ask(path).status == 404
    assert watched.ask("/", "HEAD").body == b""
    assert "default-src 'none'" in watched.ask("/").getheader("Content-Security-Policy")
    assert b"MIT License" in watched.ask("/vendor/uplot/LICENSE").body


def test_a_taken_port_is_the_users_to_change(watched):
    with pytest.raises(UserError, match=rf"port {watched.port}.*--dashboard"):
        Dashboard("127.0.0.1", watched.port)


def test_a_browser_that_stops_reading_holds_up_neither_samples_nor_other_browsers(watched):
    watched.start([f"E{i}" for i in range(256)])
    watched.feed(2560)
    with socket.create_connection(("127.0.0.1", watched.port)) as stalled:
        stalled.sendall(b"GET /page/signal?since=0 HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)  # 100 MB
        assert stalled.recv(12) == b"HTTP/1.1 200"
        watched.feed(8)
        assert np.frombuffer(watched.ask("/page/signal?since=2560").body, "<f8", 2).tolist() == [2568, 8]


@pytest.mark.parametrize(("sfreq", "step"), [(256, 1), (1000, 4)])
@given(sizes=st.lists(st.integers(1, 30), min_size=1, max_size=8))
def test_the_page_gets_each_sample_once_however_it_polls(watched, sfreq, step, sizes):
    watched.start(sfreq=sfreq)
    since, sent, got = 0, [], []
    for size in sizes:
        sent.append(
            watched.feed(size, removed=np.array([0, 0.5, 1, 1]), faulty=np.array([0, 0, 0, 1])).cleaned
        )
        packed = pack_signal(watched.view, since)
        since, rows, rate = map(int, np.frombuffer(packed, "<f8", 3))
        got.append(np.frombuffer(packed, "<f4", 4 * rows, 24 + 24 * rows).reshape(rows, 4))
        assert rate == sfreq / step and packed[24 + 40 * rows :] == bytes([0, 127, 254, FAULTY]) * rows
    assert since == sum(sizes) // step * step
    assert np.vstack(got) == pytest.approx(
        np.vstack(sent)[:since].reshape(-1, step, 4).mean(axis=1), abs=1e-5
    )
