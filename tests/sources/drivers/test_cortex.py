"""The cortex: source against the TLS emulator."""

import hashlib
import logging
import re
import socket
import ssl
import threading
import time
import traceback
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from rtclean.errors import UserError
from rtclean.sources import reconnect
from rtclean.sources.drivers.base import Unavailable
from rtclean.sources.drivers.cortex import account, client, driver, streams
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream
from tests.service.running import Command, Reader
from tests.sources.drivers.cortex_emulator import CREDENTIALS, TOKEN, Cortex, certificates, microvolts
from tests.sources.drivers.emulators import EPOC, INSIGHT, PATIENCE_S, hear, hear_event, unique, wait_until

SECRETS = (*CREDENTIALS.values(), TOKEN)


def tells_no_secret(text):
    return not any(secret in text for secret in SECRETS)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return certificates(tmp_path_factory.mktemp("keys"))


@pytest.fixture
def cortex(keys, monkeypatch):
    for name, value in CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(account, "POLL_S", 0.2)
    monkeypatch.setattr(account, "FIRST_PAUSE_S", 0.05)
    monkeypatch.setattr(reconnect, "RETRY_S", 0.05)
    with closing(Cortex(keys[1])) as cortex:
        yield cortex


@pytest.fixture
def connect(cortex, keys, stack):
    def connect(source="cortex:", say=lambda _: None, **settings):
        usual = {"cortex_port": cortex.port, "cortex_ca": keys[0], "stall": PATIENCE_S}
        feed = stack.enter_context(closing(InputStream(source, SourceSettings(**usual | settings))))
        return feed, feed.open(say)

    return connect


def refusal(connect, **settings):
    with pytest.raises(UserError) as caught:
        connect(**{"wait": 0} | settings)
    assert tells_no_secret("".join(traceback.format_exception(caught.value)))
    return caught.value


@pytest.mark.parametrize(("sensors", "sfreq"), [(INSIGHT, 128), (EPOC, 256)])
def test_samples_losses_and_markers_come_with_their_true_times(cortex, connect, sensors, sfreq):
    def alter(number, message):
        message["eeg"][-2] = 7 * (40 <= number < 44)
        message["eeg"][-1] = {50: [{"value": 0, "label": "x"}, {"label": "left"}], 60: [{"value": 2.0}]}.get(
            number, []
        )
        message["eeg"][1] = int(20 <= number < 24)
        return None if number in lost else message

    lost = [70, sfreq - 1, sfreq]
    cortex.sensors, cortex.sfreq, cortex.alter = sensors, sfreq, alter
    feed, info = connect()
    assert (info.name, info.ch_names, info.refs, info.sfreq) == ("INSIGHT-A1B2", tuple(sensors), (), sfreq)
    heard = hear(feed, sfreq + 20)
    numbers = np.delete(np.arange(len(heard.data) + 3), lost)
    assert np.array_equal(heard.data, microvolts(numbers, len(sensors)))
    assert np.abs(heard.timestamps - cortex.began - numbers / sfreq).max() < 0.001
    assert (heard.missed, heard.gap_rows, set(heard.kinds)) == ([1, 2], [70, sfreq - 2], {"gap"})
    marked = [(40, "7"), (50, "0"), (50, "left"), (60, "2")]
    assert sorted(heard.markers) == [(heard.timestamps[row], text) for row, text in marked]
    feed.close()
    order = "getUserLogin hasAccessRight authorize queryHeadsets syncWithHeadsetClock getLicenseInfo"
    assert " ".join(method for method, _ in cortex.calls) == f"{order} createSession subscribe updateSession"
    assert dict(cortex.calls)["authorize"]["license"] == CREDENTIALS["EMOTIV_LICENSE"]


def test_without_the_clocks_adjustment_time_is_taken_as_unix_time(cortex, connect):
    cortex.errors["syncWithHeadsetClock"] = [-32601]
    cortex.alter = lambda number, message: message | {"time": message["time"] - 1234.5}
    heard = hear(connect()[0], 30)
    assert heard.timestamps[0] == pytest.approx(cortex.began, abs=0.005)


def test_each_step_that_is_awaited_is_named_once_and_then_passed(cortex, connect):
    cortex.logged_in = cortex.approved = cortex.terms = False
    cortex.headsets, said = {}, []
    steps = {
        "Log in": {"logged_in": True},
        "Approve": {"approved": True},
        "Accept Emotiv's terms": {"terms": True},
        "scanning": {"headsets": {"EPOCX-1": "discovered"}},
    }

    def say(text):
        for words, change in steps.items():
            if words in text:
                said.append(words)
                vars(cortex).update(change)

    assert connect(say=say)[1].name == "EPOCX-1" and said == list(steps)
    commands = [params["command"] for method, params in cortex.calls if method == "controlDevice"]
    assert (commands, cortex.counts["requestAccess"], cortex.spent) == (["refresh", "connect"], 1, 1)


def test_it_waits_60_s_unless_told(cortex, connect, monkeypatch):
    monkeypatch.setattr(reconnect, "SAY_AFTER_S", 0)
    cortex.headsets, said = {"EPOCX-1": "discovered"}, []
    connect(say=said.append)
    assert "up to 60 s" in said[0]


@pytest.mark.parametrize(
    ("method", "code", "passing", "words"),
    [
        ("hasAccessRight", -32021, False, "EMOTIV_CLIENT_SECRET"),
        ("authorize", -32142, False, "not published"),
        ("authorize", -32102, True, "Approve"),
        ("authorize", -32033, True, "Log in"),
        ("authorize", -32002, False, "paid Emotiv licence"),
        ("authorize", -32003, True, "online"),
        ("createSession", -32024, False, "covers: eeg, pm"),
        ("createSession", -32152, True, "Switch the headset on"),
        ("subscribe", -32602, False, "fault in rtclean or in Cortex"),
        ("subscribe", -39999, False, "Cortex says: No to"),
    ],
)
def test_an_error_is_explained_beside_its_code_and_without_its_secrets(
    cortex, connect, method, code, passing, words
):
    cortex.errors[method] = [code]
    error = refusal(connect)
    assert words in str(error) and f"(code {code})" in str(error) and "***" in str(error)
    assert isinstance(error, Unavailable) == passing


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"scopes": ["pm"]}, "paid Emotiv licence.*covers: pm"),
        ({"scopes": [""], "quota": 0, "bank": 5}, "paid Emotiv licence.*covers: nothing"),
        ({"expired": True}, "paid Emotiv licence.*has expired"),
        ({"quota": 0}, "no sessions left.*has 0 sessions"),
        ({"headsets": {"A-1": "connected", "B-2": "discovered"}}, "several headsets: A-1, B-2"),
        ({"headsets": {"EPOCFLEX-1": "discovered"}}, "in Emotiv's program"),
        ({"headsets": {"A-1": "discovered"}, "connect_warning": 113}, "motion setting.*Mind this"),
        ({"headsets": {"A-1": "discovered"}, "connect_warning": 102}, "Switch the headset on"),
        ({"sfreq": None}, "not as its manual says"),
    ],
)
def test_what_stands_in_the_way_is_named(cortex, connect, monkeypatch, state, words):
    monkeypatch.setattr(account, "POLL_S", PATIENCE_S if "connect_warning" in state else 0.01)
    vars(cortex).update(state)
    assert re.search(words, str(refusal(connect)))
    assert (cortex.spent, cortex.bank) == (0, state.get("bank", 0))


def test_a_licence_that_cortex_does_not_describe_is_tried(cortex, connect):
    cortex.scopes, cortex.errors["getLicenseInfo"] = ["pm"], [-32601]
    assert re.search("paid Emotiv licence.*-32016.*covers: pm", str(refusal(connect)))


@pytest.mark.parametrize(
    ("method", "code"),
    [
        ("hasAccessRight", -32130),
        ("authorize", -32130),
        ("getLicenseInfo", -32130),
        ("createSession", -32130),
        ("subscribe", -32130),
        ("syncWithHeadsetClock", -32152),
        ("subscribe", -32152),
    ],
)
def test_an_obstacle_that_passes_ends_no_start_and_spends_no_second_session(cortex, connect, method, code):
    cortex.errors[method] = [code] * 2
    assert hear(connect()[0], 5).timestamps[0] == pytest.approx(cortex.began, abs=0.001)
    assert cortex.spent == 1 and not cortex.errors[method]
    if code == -32130 and method != "hasAccessRight":
        assert cortex.counts["authorize"] == 3


def test_a_named_headset_is_chosen_among_several(cortex, connect):
    cortex.headsets = {"A-1": "connected", "B-2": "connected"}
    assert connect("cortex:b-2")[1].source_id == "cortex:B-2"


def test_a_session_is_debited_only_when_none_is_left_and_a_bad_token_is_renewed_once(cortex, connect):
    cortex.quota, cortex.bank, cortex.errors["subscribe"] = 0, 5, [-32015]
    connect()[0].close()
    assert [params["debit"] for method, params in cortex.calls if method == "authorize"] == [0, 1]
    assert (cortex.bank, cortex.counts["generateNewToken"]) == (4, 1)
    cortex.errors["createSession"] = [-32014] * 9
    assert "new token" in str(refusal(connect)) and cortex.counts["generateNewToken"] == 2


def test_a_call_that_is_never_answered_times_out(cortex, connect, monkeypatch):
    monkeypatch.setattr(client, "CALL_S", 0.2)
    cortex.getUserLogin = lambda: time.sleep(1)
    assert "does not answer getUserLogin" in str(refusal(connect))


def test_mistakes_are_refused_before_any_connection(cortex, connect, monkeypatch, tmp_path):
    assert "Cannot read" in str(refusal(connect, cortex_ca=tmp_path / "none.pem"))
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "Start EMOTIV Launcher" in str(refusal(connect, cortex_port=unused.getsockname()[1]))
    monkeypatch.delenv("EMOTIV_CLIENT_SECRET")
    assert "needs EMOTIV_CLIENT_SECRET in" in str(refusal(connect)) and not cortex.calls


def test_a_wrong_root_or_name_receives_nothing(cortex, connect, tmp_path):
    root, context = certificates(tmp_path, "elsewhere.test")
    with closing(Cortex(context)) as misnamed:
        for settings in (
            {"cortex_ca": None},
            {"cortex_ca": root},
            {"cortex_ca": root, "cortex_port": misnamed.port},
        ):
            error = refusal(connect, **settings)
            assert "--cortex-ca" in str(error) and not isinstance(error, Unavailable)
        assert not cortex.calls and not misnamed.calls


def test_emotivs_root_is_trusted_unless_another_is_given(keys):
    def fingerprints(ca):
        return {hashlib.sha256(der).hexdigest().upper() for der in client.trust(ca).get_ca_certs(True)}

    emotiv = "36B0634B819453E07998DD2AAD0CEEA630E511D3C915068F6A4FB150BF5C6C0B"
    assert emotiv in fingerprints(None) and len(only := fingerprints(keys[0])) == 1 and emotiv not in only
    assert not client.trust(None).verify_flags & ssl.VERIFY_X509_STRICT


def test_damaged_messages_keep_their_place_or_are_counted(cortex, connect):
    def alter(number, message):
        row = message["eeg"]
        damaged = {20: row[:4], 40: [*row[:3], None, *row[4:]], 50: "text", 60: [*row[:3], [1], *row[4:]]}
        instead = {80: '{"eeg": [1,', 81: "[]", 90: message | {"time": None}}
        return instead.get(number, message | {"eeg": damaged.get(number, row)})

    cortex.alter = alter
    heard = hear(connect()[0], 100)
    numbers = np.delete(np.arange(len(heard.data) + 2), [80, 81])
    expected = microvolts(numbers, 5)
    expected[[20, 50]] = expected[[40, 60], 0] = np.nan
    np.testing.assert_array_equal(heard.data, expected)
    assert np.abs(heard.timestamps - cortex.began - numbers / 128).max() < 0.001
    assert heard.missed == [2] and heard.kinds.count("warning") == 1 and heard.said("damaged")


def test_lasting_trouble_is_warned_of_once_and_passing_trouble_never(cortex, connect, monkeypatch):
    def alter(number, message):
        cortex.contact = {"T7": 0, "Pz": 2, "AF3": 0 if number < 64 else 4}
        message["eeg"][1] = int(number % 4 == 0)
        return message

    monkeypatch.setattr(streams, "LASTING_S", 0.9)
    cortex.alter, cortex.battery, cortex.signal = alter, 9, 0.2
    feed, _ = connect()
    cortex.warn(12345), cortex.warn(103, headsetId="another")
    heard = hear(feed, 330)
    expected = ("contact at T7, Pz.", "low: 9%", "link is weak", "64 of 256", "Mind this (code 12345)")
    assert all(map(heard.said, expected)) and heard.kinds == ["warning"] * len(expected)


@pytest.mark.parametrize("fault", ["socket", "session", "silence", "headset", "rate", "sensors"])
def test_an_outage_or_a_mismatch_spends_one_session(cortex, connect, monkeypatch, fault):
    monkeypatch.setattr(driver, "GIVE_UP_S", 0.2)
    feed, _ = connect(stall=0.1 if fault == "silence" else PATIENCE_S)
    hear(feed, 10)
    tries = cortex.counts["queryHeadsets"]
    if fault == "silence":
        cortex.silent = True
        wait_until(lambda: feed.read(0.1) and cortex.spent == 2)
        for _ in range(10):
            feed.read(0.1)
    elif fault == "session":
        cortex.warn(0, sessionId=cortex.session)
    elif fault == "headset":
        cortex.switch_off()
        assert hear(feed, until=lambda heard: heard.said("scanning for INSIGHT-A1B2")).said("code 103")
    else:
        vars(cortex).update({"rate": {"sfreq": 256}, "sensors": {"sensors": EPOC}}.get(fault, {}))
        cortex.drop()
    if fault in ("rate", "sensors"):
        assert hear_event(feed, "mismatch").said("256 Hz" if fault == "rate" else "channels")
    if fault in ("rate", "sensors", "headset"):
        wait_until(lambda: cortex.counts["queryHeadsets"] > tries + 4)
        assert cortex.spent == 1
        cortex.sfreq, cortex.sensors, cortex.headsets = 128, INSIGHT, {"INSIGHT-A1B2": "discovered"}
    cortex.silent = False
    hear_event(feed, "reconnected")
    heard = hear(feed, 10)
    number = np.rint((heard.timestamps[-1] - cortex.began) * 128)
    assert heard.timestamps[-1] == pytest.approx(cortex.began + number / 128, abs=0.001)
    assert np.array_equal(heard.data[-1:], microvolts([number], 5))
    assert (cortex.spent, cortex.counts["authorize"]) == (2, 1)


def test_a_radio_dropout_is_reported_and_keeps_its_session(cortex, connect):
    feed, _ = connect(stall=0.2)
    before = hear(feed, 40)
    cortex.radio(reaches=False)
    during = hear_event(feed, "lost")
    assert feed._driver.read(0.01, silent=31) is None  # Cortex's warning is only just due
    cortex.radio(reaches=True)
    after = hear(feed, 20, lambda heard: "resumed" in heard.kinds)
    assert (cortex.spent, cortex.counts["getUserLogin"]) == (1, 1)
    timestamps = np.concatenate([heard.timestamps for heard in (before, during, after)])
    numbers = np.rint((timestamps - cortex.began) * 128)
    assert np.array_equal(after.data, microvolts(numbers[-len(after.data) :], 5))
    assert sum(before.missed + during.missed + after.missed) == numbers[-1] + 1 - len(numbers) > 0


def test_one_thread_uses_the_tls_of_a_connection_and_ends_with_it(cortex, keys):
    threads = set()

    class Watched(ssl.SSLObject):
        def __getattribute__(self, name):
            threads.add(threading.current_thread())
            return super().__getattribute__(name)

    context = client.trust(keys[0])
    context.sslobject_class = Watched
    with closing(client.Client(cortex.port, context, str)) as connection:
        assert connection.call("getUserLogin")
    (thread,) = threads
    thread.join(PATIENCE_S)
    assert not thread.is_alive() and keys[1].num_tickets > 0


def test_a_licence_that_loses_its_eeg_spends_nothing_until_it_is_back(cortex, connect):
    feed, _ = connect()
    cortex.scopes = []
    cortex.drop()
    assert hear_event(feed, "mismatch").said("paid Emotiv licence")
    wait_until(lambda: cortex.counts["getLicenseInfo"] > 3)
    assert cortex.spent == 1
    cortex.scopes = ["eeg"]
    hear_event(feed, "reconnected")
    assert cortex.spent == 2


def test_a_refusal_of_the_eeg_that_the_licence_did_not_foretell_spends_one_session(cortex, connect):
    feed, _ = connect()
    cortex.errors["subscribe"] = [-32016] * 9
    cortex.drop()
    assert hear(feed, until=lambda heard: heard.said("No more sessions")).said("paid Emotiv licence")
    assert cortex.spent == 2


def test_costly_calls_are_spaced_by_a_pause_that_grows_to_30_s(monkeypatch):
    backoff, allowed = account.Backoff(), []
    for now in (*range(1, 130), 400, 401):
        monkeypatch.setattr(account, "monotonic", lambda now=now: now)
        if backoff.allows():
            allowed.append(now)
    assert np.diff(allowed).tolist() == [1, 2, 4, 8, 16, 30, 30, 30, 278, 1]


def test_no_secret_reaches_a_programs_own_log(cortex, connect, caplog):
    with caplog.at_level(logging.DEBUG):
        hear(connect()[0], 1)
    ours = [record.getMessage() for record in caplog.records if record.name != "websockets.server"]
    assert len(ours) < len(caplog.records) and not any(
        "authorize" in text or "> TEXT" in text for text in ours
    )


def test_no_secret_reaches_any_output_of_the_service(cortex, keys, tmp_path, monkeypatch):
    def alter(number, message):
        message["eeg"][-1] = [{"label": " ".join([*cortex.tokens, *SECRETS[:3]])}] * (number % 32 == 0)
        return message

    monkeypatch.setenv(
        "https_proxy", f"http://127.0.0.1:{cortex.port}"
    )  # which is no proxy, so must go unused
    cortex.alter, cortex.errors["createSession"], name = alter, [-32004], unique()
    flags = ["--cortex-port", cortex.port, "--cortex-ca", keys[0], "--method", "none", "--name", name]
    files = ["--record", tmp_path / "s.xdf", "--report", tmp_path / "r.json", "--dashboard", 0]
    with Command("run", "cortex:", *flags, *files, "--duration", 5, "--stall", PATIENCE_S) as run:
        url = re.search(r"http://\S+/", run.expect("Dashboard:"))[0]
        cortex.warn(28, behavior=" ".join([*cortex.tokens, *SECRETS[:3]]))
        with closing(Reader(name)) as clean:
            seen = [clean.info.as_xml()]
            run.expect("code 28")
        for path in ("page/status", "metrics", "healthz"):
            seen.append(build_opener(ProxyHandler({})).open(url + path).read().decode())
        assert run.finish() == 0
    seen += [run.output, *(path.read_bytes().decode("latin-1") for path in tmp_path.iterdir())]
    assert all(map(tells_no_secret, seen)) and sum("***" in text for text in seen) >= 4
