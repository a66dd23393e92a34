"""Keeps broken samples away from the filters: NaN, infinity, a jump to the rail, a flat channel."""

import numpy as np

from rtclean.methods.base import SignalInfo
from rtclean.methods.dsp.jit import kernel

LARGEST_UV = 1e12  # beyond this, squares overflow in float32
JUMP_UV = 5000.0  # no muscle moves an electrode this far in one sample
JUMP_RATIO = 50.0  # ... and the step must be unusual too, or data in a wrong unit would all be jumps
OFFSET_UV = 300.0  # a first step of this size from exactly 0 is the DC offset, after rows of zeros
SAME_LEVEL_UV, SAME_LEVEL_RATIO = 50.0, 6.0  # after a short break, a smaller change is no new DC level
FLAT_S = 0.25

RAW, OUT, OFFSET, USUAL_STEP, STEPS, SAME, BROKEN, SEEN, HELD = range(9)


@kernel
def _guard(
    x: np.ndarray, state: np.ndarray, flat: int, jump: float, rejoin: bool
) -> tuple[np.ndarray, np.ndarray]:
    out, faulty = np.empty_like(x), np.zeros(x.shape, np.bool_)
    for t in range(x.shape[0]):
        for c in range(x.shape[1]):
            s, value = state[c], x[t, c]
            # Some programs write zeros for a sample that did not come.
            blank = value == 0 and jump < np.inf and abs(s[RAW]) > max(OFFSET_UV, JUMP_RATIO * s[USUAL_STEP])
            if blank or not abs(value) < LARGEST_UV:
                broken = True
            else:
                step = abs(value - s[RAW]) if s[SEEN] else 0.0
                woke = step > 0 and s[SAME] >= flat  # from a rail, perhaps, however near
                woke = woke or (s[STEPS] == 0 and s[RAW] == 0 and step > OFFSET_UV)
                s[SAME] = s[SAME] + 1 if s[SEEN] and step == 0 else 0
                jumped = step > jump and step > JUMP_RATIO * s[USUAL_STEP] and s[STEPS] > 0
                broken = jump < np.inf and (jumped or woke or (s[BROKEN] == 1 and s[SAME] > 0))
                if step > 0 and not woke:
                    s[STEPS] = min(s[STEPS] + 1, 4 * flat)
                    counted = JUMP_RATIO * s[USUAL_STEP] if jumped else step
                    s[USUAL_STEP] += (counted - s[USUAL_STEP]) / s[STEPS]
                if rejoin and not broken and (s[BROKEN] or not s[SEEN]):
                    # After a short break, a small change is signal. Taking it out would leave a lasting step.
                    moved = abs(value - s[OFFSET] - s[OUT])
                    small = moved <= max(SAME_LEVEL_UV, SAME_LEVEL_RATIO * s[USUAL_STEP])
                    if s[STEPS] == 0 or s[HELD] >= flat or not small:
                        s[OFFSET] = value - s[OUT]
                s[RAW], s[SEEN] = value, 1
            if not broken:
                s[OUT] = value - s[OFFSET]
            s[BROKEN], s[HELD] = broken, s[HELD] + 1 if broken else 0
            out[t, c], faulty[t, c] = s[OUT], broken or s[SAME] >= flat
    return out, faulty


class BadSampleHold:
    """Holds a channel at its last good value while it is broken, and says where.

    With `rejoin`, each channel starts at zero and carries on from where it was held. That changes only
    its DC level, so it suits a high-pass behind it, which then has no step to ring on.
    Without `hold_jumps`, only samples that are not numbers are replaced.
    """

    def __init__(self, info: SignalInfo, rejoin: bool, hold_jumps: bool) -> None:
        self._state = np.zeros((info.width, 9))
        self._rules = (info.samples(FLAT_S), JUMP_UV if hold_jumps else np.inf, rejoin)
        self.process(np.empty((0, info.width)))

    def process(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, width) -> the finite signal, and a mask of the samples that are not to be trusted."""
        return _guard(x, self._state, *self._rules)

    def mark_gap(self) -> None:
        """The next sample does not follow on from the last."""
        self._state[:, SEEN] = 0
