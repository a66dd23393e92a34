"""Puts one stream's markers on the clock that the samples go out on."""

import math
from collections import deque
from statistics import median

from rtclean.chunk import Event, StampedMarker
from rtclean.timestamps.clock_map import ClockMap

PROMPT_S = 0.01  # a marker whose lag is this near the usual goes on at once
# Any other marker waits for the samples of its moment, which may show a step of the clock. If they have
# stalled, it waits HOLD_S, and HOLD_PER_S more for each second by which its lag is unusual.
HOLD_S, HOLD_PER_S, MAX_HOLD_S = 1.0, 20.0, 10.0
FUTURE_S, OLDEST_S = 1.0, 10.0  # how far after and before its arrival a marker's time can lie
LATE_S = 1.0  # a longer lag is warned of
STALLED_S = 0.15  # samples that are this much older than usual are being held up
MAX_EVIDENCE = 8.0  # the most log odds that the evidence reaches; one marker gives at most half of it
UNIX_TIME = 1e9  # no computer has been switched on for this many seconds


class MarkerClock:
    """A marker stream may be stamped by the signal's sender or on the true clock, and does not say which.

    Each reading of a timestamp implies a lag, and only the right one keeps the lag as it usually is.
    `companion` says that the stream comes from the signal's own program. Any thread may `add`.
    """

    def __init__(self, clock: ClockMap, companion: bool, correct: bool = True) -> None:
        self._clock, self._correct = clock, correct
        self._prior = self._evidence = 1.0 if companion else -0.5  # log odds of the sender's clock
        self._connection, self._revised_at = clock.connection, clock.revised_at
        self._lags: deque[float] = deque([0.0], maxlen=64)
        self._behind: deque[float] = deque(maxlen=64)  # the newest sample's age as each marker arrived
        self._warned: set[str] = set()
        # Each marker's timestamp, text and arrival, and the time of the newest sample when it arrived.
        self.waiting: deque[tuple[float, str, float, float]] = deque()

    def add(self, timestamp: float, text: str, arrival: float) -> None:
        self.waiting.append((timestamp, text, arrival, self._clock.latest))

    def release(
        self, now: float, unix: float, hurry: bool = False
    ) -> tuple[list[StampedMarker], list[Event]]:
        """The markers whose time is settled, and any warnings. `unix` is our clock minus Unix time."""
        if self._connection != self._clock.connection:
            self._connection = self._clock.connection
            self._evidence = self._prior
        markers: list[StampedMarker] = []
        events: list[Event] = []
        while self.waiting:
            timestamp, text, arrival, latest = self.waiting[0]
            if self._revised_at < self._clock.revised_at < arrival:  # the markers' lags were as wrong
                self._revised_at = self._clock.revised_at
                self._lags = deque([0.0], self._lags.maxlen)
            due = arrival - median(self._lags)
            true = timestamp + unix if timestamp > UNIX_TIME else timestamp
            sender = self._clock.read(timestamp, due) if self._clock.corrects else true
            off = abs((sender if self._evidence > 0 else true) - due)
            patience = HOLD_S
            if arrival - latest < MAX_HOLD_S:
                patience = min(MAX_HOLD_S, HOLD_S + HOLD_PER_S * off)
            settled = off < PROMPT_S or self._clock.latest >= arrival or now - arrival > patience
            if self._correct and not (settled or hurry):
                break
            self.waiting.popleft()
            behind = min(max(arrival - latest, 0.0), 3 * OLDEST_S)
            time, warning = self._choose(sender, true, arrival, behind)
            markers.append((time if self._correct else timestamp, text))
            topic = warning.partition("(")[0]  # without its figure, so that it is given only once
            if warning and topic not in self._warned:
                self._warned.add(topic)
                events.append(Event("warning", warning))
        return markers, events

    def _choose(self, sender: float, true: float, arrival: float, behind: float) -> tuple[float, str]:
        """A marker's time, and what is wrong with it. The samples were `behind` seconds old by then."""
        usual = median(self._lags)
        spread = 0.01 if len(self._lags) < 4 else median(abs(lag - usual) for lag in self._lags) + 0.002

        def surprise(time: float) -> float:
            # A marker is often late, and seldom earlier than the map's own error can make it seem.
            early = 3 if time > arrival + PROMPT_S else 1
            return math.log1p((early * min(abs(arrival - usual - time), 1e6) / spread) ** 2)

        possible = [time for time in (sender, true) if -FUTURE_S < arrival - time < behind + OLDEST_S]
        if not possible:
            return arrival - usual, "Some markers' stamps are on no known clock; they are set by arrival."
        # While the samples are held up, markers may be too, and their lag says little.
        self._behind.append(behind)
        informative = behind < median(self._behind) + STALLED_S
        if informative or self._evidence == self._prior:
            gain = min(max(surprise(true) - surprise(sender), -MAX_EVIDENCE / 2), MAX_EVIDENCE / 2)
            self._evidence = min(max(self._evidence + gain, -MAX_EVIDENCE), MAX_EVIDENCE)
        time = possible[0 if self._evidence > 0 else -1]
        lag = arrival - time
        if lag > behind + LATE_S:
            return time, f"Markers arrive well after their stamps ({lag:.1f} s). Is their clock right?"
        if informative and lag < LATE_S:
            self._lags.append(lag)
        return time, ""
