"""Keeps broken samples away from the filters: NaN, infinity, a jump to the rail, a flat channel."""

import numpy as np

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.jit import kernel, new_state

MAX_UV = 1e12  # beyond this, squares overflow in float32
JUMP_UV = 5000.0  # no muscle moves an electrode this far in one sample
JUMP_RATIO = 50.0  # a jump is also this many usual steps, or data in a wrong unit would all be jumps
OFFSET_UV = 300.0  # a first step of this size from exactly 0 is the DC offset, after rows of zeros
SAME_LEVEL_UV, SAME_LEVEL_RATIO = 50.0, 6.0  # after a short break, a smaller change is no new DC level
FLAT_S = 0.25

FIELDS = (
    "last",  # the last input that was a number
    "has_last",  # 0 at the start and after a gap
    "output",  # the last output
    "offset",  # what is taken off the input, so that the output carries on after a break
    "usual_step",  # the mean size of a change from one sample to the next
    "n_steps",  # how many changes that is the mean of
    "n_repeats",  # samples in a row that equalled the one before
    "n_broken",  # samples in a row that were broken
)


@kernel
def _guard(
    x: np.ndarray, channels: np.ndarray, n_flat: int, hold_jumps: bool, rejoin: bool
) -> tuple[np.ndarray, np.ndarray]:
    out = np.empty_like(x)
    faulty = np.zeros(x.shape, np.bool_)
    for t in range(x.shape[0]):
        for c in range(x.shape[1]):
            ch = channels[c]
            value = x[t, c]
            unusual_step = JUMP_RATIO * ch.usual_step
            # Some programs write zeros for a sample that did not come.
            blank = value == 0 and hold_jumps and abs(ch.last) > max(OFFSET_UV, unusual_step)
            broken = blank or not abs(value) < MAX_UV
            if not broken:
                step = abs(value - ch.last) if ch.has_last else 0.0
                # A flat channel may have been at the rail, so even a small step from there is suspect.
                woke = step > 0 and ch.n_repeats >= n_flat
                if ch.n_steps == 0 and ch.last == 0 and step > OFFSET_UV:
                    woke = True
                ch.n_repeats = ch.n_repeats + 1 if ch.has_last and step == 0 else 0
                jumped = hold_jumps and step > JUMP_UV and step > unusual_step and ch.n_steps > 0
                still_railed = ch.n_broken > 0 and ch.n_repeats > 0
                broken = hold_jumps and (jumped or woke or still_railed)
                if step > 0 and not woke:
                    ch.n_steps = min(ch.n_steps + 1, 4 * n_flat)
                    counted = unusual_step if jumped else step
                    ch.usual_step += (counted - ch.usual_step) / ch.n_steps
                if rejoin and not broken and (ch.n_broken > 0 or not ch.has_last):
                    # After a short break, a small change is signal. Taking it out would leave a lasting step.
                    moved = abs(value - ch.offset - ch.output)
                    small = moved <= max(SAME_LEVEL_UV, SAME_LEVEL_RATIO * ch.usual_step)
                    if ch.n_steps == 0 or ch.n_broken >= n_flat or not small:
                        ch.offset = value - ch.output
                ch.last = value
                ch.has_last = 1
            if broken:
                ch.n_broken += 1
            else:
                ch.n_broken = 0
                ch.output = value - ch.offset
            out[t, c] = ch.output
            faulty[t, c] = broken or ch.n_repeats >= n_flat
    return out, faulty


class BadSampleHold:
    """Holds a channel at its last good value while it is broken, and says where.

    With `rejoin`, each channel starts at zero and carries on from where it was held. That changes only
    its DC level, so it suits a high-pass behind it, which then has no step to ring on.
    Without `hold_jumps`, only samples that are not numbers are replaced.
    """

    def __init__(self, info: SignalInfo, rejoin: bool, hold_jumps: bool) -> None:
        self._channels = new_state(info.width, *FIELDS)
        self._rules = info.samples(FLAT_S), hold_jumps, rejoin
        self.process(np.empty((0, info.width)))

    def process(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, width) -> the finite signal, and a mask of the samples that are not to be trusted."""
        return _guard(x, self._channels, *self._rules)

    def mark_gap(self) -> None:
        """The next sample does not follow on from the last."""
        self._channels["has_last"] = 0
