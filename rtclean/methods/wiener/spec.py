"""Every constant that a trained wiener-net depends on. Brackets hold equations of docs/wiener-net.md.

A model carries these in its metadata by name, and is refused where they differ, so do not rename them.
Time is in hops, and power in units of the baseline, unless a name says otherwise. The rules for learning
the baseline are no part of a model.
"""

# The filter bank (1, 2)
EDGES_HZ = (3.5, 7.5, 14.0, 24.0, 44.0, 70.0)
HIGHEST_EDGES = (0.03, 0.06, 0.115, 0.19, 0.28, 0.375)  # as shares of the rate
SPAN_HZ = (1.0, 100.0)  # the outer edges, for the bands' widths and centres
N_BANDS = len(EDGES_HZ) + 1
HOPS_PER_S = 32
PAST_S = 0.35
EEG_KNEE_HZ, EEG_SLOPE, EEG_FLOOR = 6.0, 1.5, 1e-5  # the spectrum that the edges are designed for
EDGE_ORDER, EDGE_FLOOR, EDGE_PLATEAU = 4, 1e-4, 2.0  # of the parts below and above an edge
N_PROJECTIONS = 4  # numbers that sum up one hop of one band, whatever the rate

# The baseline (3)
MEMORY = 30 * HOPS_PER_S
LEAST_SHRINKAGE, SHRINKAGE, RIDGE = 1e-4, 0.3, 1e-6

# The candidate covariances (4, 5): the last 60 ms, 0.3 s and 20 s; the bands beside; each electrode alone
FAST, RECENT, LONG, ABOVE, BELOW, ALONE = range(6)
N_CANDIDATES = 6
FAST_RATE, RECENT_RATE = 0.6, 0.12
LONG_HOPS = (32, 640)  # the long memory grows from the one to the other
LOUDEST, LOUDEST_LONG = 1e7, 30.0  # more would cost precision, or let one huge artifact hide all others
NEAR, FAR = 0.3, 0.5  # the weight of the next band, and the factor for each band further
LEAST_ALONE = 0.05

# When the network looks (6)
IDLE_STRIDE, ALERT = 6, 3  # hops between looks at a calm signal; hops of attention after a loud one
ALERT_LEVEL, ALERT_SPREAD, ALERT_PLAIN = 1.5, 3.0, 6.0

# The subspace (7)
MOST_DIRECTIONS, N_BRAIN = 16, 3  # in a band, and how many of them follow the brain on a wider cap
TRACKED_LONG, TRACKED_FLOOR = 0.5, 0.3
SEED = 0

# A direction's features, after its power in each candidate (8). From N_CHANNELS on they are its band's.
NOW, NEXT, ON_EEG, EEG_EXCESS, ON_REFS, FOCUS, TURN, USUAL, USUAL_ABOVE, USUAL_BELOW, RANK = range(6, 17)
N_CHANNELS, EXPERIENCE, LEVEL, SHARE, EEG_FAST, EEG_RECENT, EEG_PEAK = range(17, 24)
LOUD_SHARE, LOOK_AHEAD = 24, 25
N_FEATURES = 26
LOG_SCALE, LOG_FLOOR = 0.4, 0.02
ON_EEG_GAIN, TURN_GAIN = 10.0, 2.0
LOUD_RATE, USUAL_RATE = 1 / 128, 0.01
BRAIN_RANK, REMAINDER_RANK = -0.5, -1.0
MOST_CHANNELS, USUAL_CHANNELS = 64, 8
MOST_EXPERIENCE, USUAL_EXPERIENCE = 640, 320

# The filter (9-11)
LOADING = 1e-5
LIMITED_UNDER = 1.5  # hops of delay (12)
MOST_LIMIT = 0.25  # keeps the limit on each sample above the size of rest (12)
# What is kept is the sum of share / (1 + Q / knee) (10). These make it (1 + Q)^-1/2, to 4% up to Q = 3000,
# which leaves a rhythm its resting power. The slowest band gets the least error instead: (1 + Q)^-1.
KNEES = ((1.0,) + (1.8,) * 6, (44.0,) * 7, (2350.0,) * 7)
SHARES = ((1.0,) + (0.792,) * 6, (0.0,) + (0.175,) * 6, (0.0,) + (0.033,) * 6)

CONSTANTS = {name: value for name, value in dict(globals()).items() if name.isupper()}
