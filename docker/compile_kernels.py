"""Fills numba's cache while the image is built; otherwise every new container would compile first."""

import numpy as np

from rtclean import Cleaner

names = ["Fz", "C3", "Cz", "C4", "Pz", "Jaw"]
noise = np.random.default_rng(0).normal(0, 10, (3 * 256, len(names)))
for method in ("wiener-net", "rls", "lms", "regression"):
    Cleaner(256, names, ["Jaw"], method).process(noise)
