"""The frequency bands that the analysis and its limits share."""

import numpy as np

CENTRES_HZ = np.array([1.5, 4, 7, 10, 14, 19, 26, 36, 52, 80])
N_BANDS = len(CENTRES_HZ)
SLOW, FAST = CENTRES_HZ < 8, CENTRES_HZ > 16
