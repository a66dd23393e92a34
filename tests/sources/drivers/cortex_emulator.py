"""Emotiv's Cortex service as its manual describes it, over TLS on a loopback port that the system picks."""

import asyncio
import json
import ssl
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pylsl import local_clock
from websockets.asyncio.server import broadcast, serve
from websockets.exceptions import ConnectionClosed

from tests.sources.drivers.emulators import INSIGHT

CREDENTIALS = {
    "EMOTIV_CLIENT_ID": "made-up-id-51c0",
    "EMOTIV_CLIENT_SECRET": "made-up-secret-93ab",
    "EMOTIV_LICENSE": "made-up-licence-77d2",
}
TOKEN = "made-up-token-"
LATE_S = 0.2


def certificates(folder, name="localhost"):
    """(a root's PEM file, a server's context). The root has no key usage, like Emotiv's."""
    root_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def signed(subject, public, extension):
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={n}") for n in ("Test root", subject))
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer, subject, public, x509.random_serial_number(), now - day, now + day
        )
        certificate = builder.add_extension(extension, False).sign(root_key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM)

    folder.mkdir(exist_ok=True)
    (folder / "root.pem").write_bytes(
        signed("Test root", root_key.public_key(), x509.BasicConstraints(True, None))
    )
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    own = signed(name, key.public_key(), x509.SubjectAlternativeName([x509.DNSName(name)]))
    (folder / "server.pem").write_bytes(private + own)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "server.pem")
    return folder / "root.pem", context


def microvolts(numbers, width):
    """What sample `numbers` of a session hold: (n, width)."""
    return (4200 + 20 * np.sin(np.outer(numbers, 0.4 + 0.1 * np.arange(width))) + np.arange(width)).round(3)


class Refuse(Exception):
    pass


class Cortex:
    """Its attributes are the state of the Launcher, the licence and the headset; change them at any time.

    `errors[method]` lists codes to answer the next calls with. `alter(number, message)` gives what is sent in
    a sample's place: a message, any text, or None. `began` is the true time of the session's first sample.
    """

    def __init__(self, context, sensors=INSIGHT, sfreq=128, headset="INSIGHT-A1B2"):
        self.sensors, self.sfreq, self.headsets = sensors, sfreq, {headset: "connected"}
        self.logged_in = self.approved = self.terms = True
        self.scopes, self.quota, self.bank, self.spent = ["eeg", "pm"], 99, 0, 0
        self.expired = self.away = False
        self.errors, self.calls, self.tokens, self._issued = defaultdict(list), [], set(), count()
        self.alter, self.silent, self.connect_warning = lambda number, message: message, False, 104
        self.contact, self.battery, self.signal = {}, 80, 1.0
        self.session = self.began = self._socket = None
        self._ahead = time.time() - local_clock() + 1234.5  # of the headset's clock, over the LSL clock
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(self._serve(context))
        self.port = self._server.sockets[0].getsockname()[1]
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    @property
    def counts(self):
        return Counter(method for method, _ in self.calls)

    def close(self):
        self.session = None
        self._loop.call_soon_threadsafe(self._server.close)
        asyncio.run_coroutine_threadsafe(self._server.wait_closed(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def drop(self):
        asyncio.run_coroutine_threadsafe(self._socket.close(), self._loop).result()

    def radio(self, reaches):
        """Out of reach, a headset sends nothing and keeps its session. After 30 s comes `switch_off`."""
        self.away = not reaches
        self.headsets = dict.fromkeys(self.headsets, "connected" if reaches else "connecting")

    def warn(self, code, **about):
        self._send(self._socket, {"warning": {"code": code, "message": {"behavior": "Mind this.", **about}}})

    def switch_off(self):
        (name,), self.session, self.headsets = self.headsets, None, {}
        self._ahead -= 77.7  # its clock starts anew
        self.warn(103, headsetId=name)

    async def _serve(self, context):
        return await serve(self._talk, "127.0.0.1", 0, ssl=context, close_timeout=0.1)

    def _send(self, socket, message):
        text = message if isinstance(message, str) else json.dumps(message)
        with suppress(RuntimeError):  # the emulator has been closed
            self._loop.call_soon_threadsafe(broadcast, [socket], text)

    async def _talk(self, socket):
        self._socket = socket
        with suppress(ConnectionClosed):
            async for text in socket:
                request = json.loads(text)
                method, params = request["method"], request["params"]
                self.calls.append((method, params))
                self._send(socket, {"sid": "an old session", "time": 1.0, "eeg": [0] * len(self._cols())})
                self._send(socket, {"warning": {"code": 1, "message": {"sessionId": "another app's"}}})
                try:
                    self._check(method, params)
                    reply = {"result": getattr(self, method)(**params)}
                except Refuse as refusal:  # it repeats the request, secrets and all
                    reply = {"error": {"code": refusal.args[0], "message": f"No to {params}"}}
                self._send(socket, {"jsonrpc": "2.0", "id": request["id"], **reply})
        if self._socket is socket:
            self.session = None

    def _check(self, method, params):
        app = [params.get(key) for key in ("clientId", "clientSecret")]
        if self.errors[method]:
            raise Refuse(self.errors[method].pop(0))
        if any(app) and app != list(CREDENTIALS.values())[:2]:
            raise Refuse(-32021)
        if params.get("cortexToken", TOKEN) not in {TOKEN, *self.tokens} and method != "generateNewToken":
            raise Refuse(-32014)
        if (
            "headset" in params
            and "command" not in params
            and self.headsets.get(params["headset"]) != "connected"
        ):
            raise Refuse(-32004)

    def getUserLogin(self):
        return [{"username": "someone"}] if self.logged_in else []

    def hasAccessRight(self, clientId, clientSecret):
        return {"accessGranted": self.approved}

    requestAccess = hasAccessRight

    def authorize(self, clientId, clientSecret, debit, license=None):
        if not (self.logged_in and self.approved):
            raise Refuse(-32102)
        self.quota, self.bank = self.quota + min(debit, self.bank), max(0, self.bank - debit)
        warning = {} if self.terms else {"warning": {"code": 6, "message": "Accept the EULA."}}
        return self.generateNewToken() | warning

    def generateNewToken(self, **_):
        self.tokens.add(token := f"{TOKEN}{next(self._issued)}")
        return {"cortexToken": token}

    def getLicenseInfo(self, cortexToken):
        return {"license": {"scopes": self.scopes, "expired": self.expired, "localQuota": self.quota}}

    def queryHeadsets(self):
        about = {"sensors": self.sensors, "settings": {"eegRate": self.sfreq}}
        return [{"id": name, "status": status, **about} for name, status in self.headsets.items()]

    def controlDevice(self, command, headset=None):
        def arrive():
            self.headsets[headset] = "connected" if self.connect_warning == 104 else "discovered"
            self.warn(self.connect_warning, headsetId=headset)

        if command == "connect":
            self.headsets[headset] = "connecting"
            threading.Timer(0.05, arrive).start()
        return {"command": command}

    def syncWithHeadsetClock(self, headset, monotonicTime, systemTime):
        # Cortex reads its own clock on receipt. Here that takes no time, so that load cannot blur the truth.
        assert abs(monotonicTime - local_clock()) < 60 and abs(systemTime - time.time()) < 60
        return {"adjustment": self._ahead, "headset": headset}

    def createSession(self, cortexToken, headset, status):
        if not self.quota:
            raise Refuse(-32019)
        self.quota, self.spent = self.quota - 1, self.spent + 1
        self.session = f"session-{self.spent}" if status == "active" else None
        return {"id": f"session-{self.spent}"}

    def updateSession(self, cortexToken, session, status):
        self.session = None
        return {"id": session, "status": "closed"}

    def subscribe(self, cortexToken, session, streams):
        cols = {
            "eeg": self._cols(),
            "dev": ["Battery", "Signal", [*self.sensors, "OVERALL"], "BatteryPercent"],
            "eq": ["batteryPercent", "overall", "sampleRateQuality", *self.sensors],
        }
        if "eeg" not in self.scopes or self.expired or session != self.session:
            return {
                "success": [],
                "failure": [{"streamName": "eeg", "code": -32016, "message": "Not for you."}],
            }
        self.began = local_clock() - LATE_S
        threading.Thread(target=self._stream, args=(self._socket, session, self.began), daemon=True).start()
        success = [{"streamName": name, "cols": cols[name], "sid": session} for name in streams]
        return {"success": success, "failure": []}

    def _cols(self):
        return [
            "COUNTER",
            "INTERPOLATED",
            "FwBufferSize",
            *self.sensors,
            "RAW_CQ",
            "MARKER_HARDWARE",
            "MARKERS",
        ]

    def _stream(self, socket, session, began):
        sfreq, sensors = self.sfreq, self.sensors
        for number in count():
            true = began + number / sfreq
            time.sleep(max(0, true + LATE_S - local_clock()))
            if self.session != session:
                return
            if self.away:
                continue
            head = {"sid": session, "time": round(true + self._ahead, 4)}
            row = [number % sfreq, 0, 17, *microvolts([number], len(sensors))[0].tolist(), 500, 0, []]
            if not self.silent and (message := self.alter(number, head | {"eeg": row})) is not None:
                self._send(socket, message)
            if number % (sfreq // 2) == 0:
                contact = [self.contact.get(name, 4) for name in sensors]
                self._send(socket, head | {"dev": [3, self.signal, [*contact, 90], self.battery]})
                self._send(socket, head | {"eq": [self.battery, 20, self.signal, *[1] * len(sensors)]})
