"""Made-up columns of the kinds that amplifiers send: EEG in its awkward forms, and everything else."""

import numpy as np
from scipy.signal import lfilter


class Source:
    """Every method gives (n, columns) at `sfreq`."""

    def __init__(self, sfreq=250, seconds=4.0, seed=0):
        self.sfreq, self.rng = sfreq, np.random.default_rng(seed)
        self.n = round(seconds * sfreq)
        self.i = np.arange(self.n)[:, None]
        self.t = self.i / sfreq

    def noise(self, width=1):
        return self.rng.standard_normal((self.n, width))

    def smooth(self, hertz, width=1):
        keep = np.exp(-2 * np.pi * hertz / self.sfreq)
        x = lfilter([1], [1, -keep], self.rng.standard_normal((self.n + 4 * self.sfreq, width)), axis=0)
        return x[-self.n :] * np.sqrt(1 - keep**2)

    def held(self, values, hertz):
        return values[(np.floor(self.t[:, 0] * hertz) * self.sfreq / hertz).astype(int)]

    def eeg(self, width=8):
        """µV, with a shared reference and alpha."""
        alpha = 5 * np.sin(2 * np.pi * 10.3 * self.t + self.rng.uniform(0, 2, width))
        return 10 * self.smooth(4, width) + 8 * self.smooth(4) + alpha + self.noise(width)

    def constant(self, *values):
        return np.tile(np.array(values, float), (self.n, 1))

    def pulses(self, every=0.4, rows=3):
        turn, phase = np.divmod(self.i + 7, round(every * self.sfreq))
        return (1 + turn % 3) * (phase < rows)

    def motion(self, g=1.0, turning=0.4):
        return np.hstack((g * ([0.1, 0.96, -0.25] + 0.004 * self.noise(3)), turning * self.noise(3)))


def _with(x, column, values, rows=slice(None)):
    x[rows, column] = values
    return x


# Each takes a Source. All of these columns are electrodes.
ELECTRODES = {
    "plain": lambda s: s.eeg(),
    "white": lambda s: 15 * s.noise(8),
    "four": lambda s: s.eeg(4),
    "fourteen on one offset": lambda s: s.eeg(14) + 4200 + 60 * s.noise(14)[0],
    "huge offsets": lambda s: s.eeg() + 1e5 * s.noise(8)[0],
    "volts": lambda s: 1e-6 * (s.eeg() + 2e4 * s.noise(8)[0]),
    "millivolts": lambda s: 1e-3 * s.eeg(),
    "counts": lambda s: np.round(45 * s.eeg() + 1e6 * s.noise(8)[0]),
    "coarse steps": lambda s: 8 * np.round(s.eeg() / 8),
    "one coarse": lambda s: _with(x := s.eeg(), 7, 12 * np.round(x[:, 7] / 12)),
    "settling": lambda s: s.eeg() + 6e4 * np.exp(-s.t / 3) * s.rng.uniform(0, 1, 8) ** 3,
    "hum on most": lambda s: s.eeg() + np.sin(2 * np.pi * 50 * s.t) * [0, 0, *[3000] * 5, 0],
    "last loose": lambda s: _with(s.eeg(), 7, 400 * s.noise()[:, 0] + 9e4),
    "last shorted": lambda s: _with(s.eeg(), 7, 0.2 * s.noise()[:, 0]),
    "first dead": lambda s: _with(s.eeg(), 0, 0),
    "last dead": lambda s: _with(s.eeg(), 7, 0),
    "last stuck": lambda s: _with(s.eeg(), 7, 17.3),
    "one missing": lambda s: _with(s.eeg(), 3, np.nan),
    "one flickers": lambda s: _with(s.eeg(), 3, 0.02 * (s.noise()[:, 0] > 1.5)),
    "most railed": lambda s: _with(s.eeg(), slice(2, 8), -187500.02),
    "railed start": lambda s: _with(s.eeg(), slice(5, 8), 187500, slice(0, s.n * 3 // 4)),
    "clipped hum": lambda s: _with(s.eeg(), 7, np.clip(9e5 * np.sin(1 + 314 * s.t[:, 0]), -2e4, 2e4)),
    "zeros first": lambda s: _with(s.eeg() + 3e4, slice(None), 0, 0),
}
# None of these is.
OTHERS = {
    "counter": lambda s: s.i + 70_000,
    "wrapping counter": lambda s: (s.i + 200) % 256,
    "short counter": lambda s: s.i % 4,
    "counter by twos with losses": lambda s: 2 * (s.i + 3 * (s.i // 50)) % 256,
    "countdown": lambda s: 9000 - s.i,
    "packet counter": lambda s: s.i // 12,
    "seconds": lambda s: np.round(s.t + 81.2, 3),
    "milliseconds that wrap": lambda s: (s.t + 0.8) % 1 * 1000,
    "microseconds with jitter": lambda s: np.round(1e6 * s.t + 5e6 + 80 * s.noise()),
    "ticks": lambda s: np.floor(32768 * s.t),
    "arrival times": lambda s: 1.7e9 + s.held(s.t, 25) + 1e-5 * (s.i % 10),
    "Unix time as float32": lambda s: (1.7e9 + s.t).astype(np.float32),
    "battery": lambda s: s.constant(86.667),
    "battery millivolts": lambda s: np.round(3900 + 2 * s.noise()),
    "impedances at rest": lambda s: s.constant(5100, 3350, 4980, 6400),
    "pulse wave": lambda s: np.round(
        1e5 + 2000 * np.sin(7 * s.t) + 600 * np.sin(14 * s.t + 1) + 3 * s.noise()
    ),
    "battery volts": lambda s: 3.9 + 0.004 * s.noise(),
    "temperature": lambda s: 31 + 0.05 * s.smooth(0.1),
    "labels": lambda s: np.take([13, 17, 21], (s.t / 0.3).astype(int) % 3),
    "pulses": lambda s: s.pulses(),
    "flag": lambda s: 1.0 * (s.noise() > 0),
    "contact quality": lambda s: s.held(s.rng.integers(0, 5, (s.n, 4)), 8),
    "impedances": lambda s: s.held(5000 + 900 * s.noise(4), 4),
    "band powers": lambda s: s.held(np.exp(3 + s.noise(20)), 10),
    "smooth band powers": lambda s: 0.5 + 0.2 * s.smooth(0.2, 20),
    "held motion": lambda s: s.held(np.round(30 * s.noise(3)), 52),
    "sparse motion": lambda s: np.where(s.i % 4, np.nan, 20 * s.noise(3)),
    "motion": lambda s: s.motion(),
    "motion in m/s²": lambda s: s.motion(9.81, turning=15),
    "motion in counts": lambda s: np.round(s.motion(16384, turning=12)),
    "a whole tail": lambda s: np.hstack((s.motion(), s.constant(93.3), s.i + 1, s.constant(1))),
}
