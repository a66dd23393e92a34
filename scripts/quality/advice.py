"""How often `evaluate` gives the right advice, on recordings and methods whose truth is known.

python -m scripts.quality.advice [--verbose]

Needs ../shared/data. Each made-up method is compared alone with no cleaning, and then all of them together.
"""

import argparse
from collections import Counter

from tests.evaluation.truth import ARTIFACTS, CAP, clean_eeg, contaminated, verdicts

# None of these people was used to design the measures.
RECORDINGS = {
    "mi/score/S001R02.npz": CAP,
    "rest/score/s03-rest.npz": ["Fp1", "C3", "Cz", "C4", "O1"],
    **{f"rest/score/s{person}-rest.npz": None for person in ("07", "11", "15")},
    "rest/score/s19-arithmetic.npz": ["Fp1", "Fp2", "T3", "T4"],
    **{f"rest/score/s{person}-arithmetic.npz": None for person in ("23", "27")},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--verbose", action="store_true", help="list every verdict that is not right")
    verbose = parser.parse_args().verbose
    counts = {artifacts: Counter() for artifacts in ARTIFACTS}
    for seed, (file, channels) in enumerate(RECORDINGS.items()):
        eeg = clean_eeg(file, channels)
        for artifacts in ARTIFACTS:
            found = verdicts(*contaminated(eeg, artifacts, seed))
            counts[artifacts].update(found.values())
            misses = {name: verdict for name, verdict in found.items() if verdict != "right"}
            if verbose and misses:
                print(file, artifacts, misses, flush=True)
    print("| Added | Right | No advice | Wrong |\n|---|---|---|---|")
    for name, count in {**counts, "All": sum(counts.values(), Counter())}.items():
        print(f"| {name} | {count['right']} | {count['unsure']} | {count['wrong']} |")


if __name__ == "__main__":
    main()
