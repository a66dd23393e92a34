"""Judges the participant's screen: before each start, and after each trial that flickers."""

from rtclean.experiments.protocol import Protocol
from rtclean.experiments.schedule import Trial
from rtclean.experiments.timing import collisions

SAME_RATE = 0.98  # a rate above this share of the usual one has not fallen
MAX_FAULTS = 3  # trials in a row, after which repeating them will not help
ADVICE = "Close other programs, plug the computer in, and turn off its energy saver."


class Screen:
    """The page times the flicker by the clock, so a frame that is lost or late never changes its frequency.

    Attributes:
        refresh: The rate that it should keep up, in Hz: the best since the last click, or 0 before any.
        dim: Whether the person has chosen lower contrast.
        n_faults: The trials in a row that it has spoilt.
    """

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self.refresh = 0.0
        self.dim = False
        self.n_faults = 0

    @property
    def contrast(self) -> float:
        return self._protocol.contrast / 2 if self.dim else self._protocol.contrast

    def begin(self, refresh: float) -> None:
        self.refresh, self.n_faults = refresh, 0

    def rate_fault(self, refresh: float) -> str:
        """Why this rate will not do; empty if it will."""
        freqs = self._protocol.freqs
        shows = f"The screen shows {refresh:.0f} frames a second"
        if freqs and refresh <= 2 * max(freqs):
            return f"{shows}, too few for {max(freqs):g} Hz."
        if refresh < SAME_RATE * self.refresh:
            known = collisions(freqs, self.refresh)
            for pair, clash in collisions(freqs, refresh).items():
                if pair not in known:
                    return f"{shows}, not {self.refresh:.0f}, and so {clash}"
        return ""

    def judge(self, trial: Trial, seconds: float) -> str:
        """Why the trial's flicker, which lasted this long, was wrong; empty if it was right."""
        self.refresh = max(self.refresh, trial.refresh)  # a page that was busy at the click measured too few
        max_dropped = self._protocol.max_dropped
        fault = self.rate_fault(trial.refresh) if max_dropped < 1 else ""
        share = min(1.0, trial.dropped / max(1.0, seconds * self.refresh))
        if share > max_dropped:
            fault = f"The screen dropped {share:.0%} of its frames."
        self.n_faults = self.n_faults + 1 if fault else 0
        return fault
