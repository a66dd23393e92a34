"""Notices a new LSL stream quickly, because what it sends before a reader connects is lost."""

import threading
from collections.abc import Iterator, Sequence

import pylsl

from rtclean.sources import lsl

ASK_EVERY_S = 0.1
SEARCH_S = 0.7  # liblsl asks its KnownPeers only 0.5 s into a search


def watch(known: Sequence[lsl.Stream]) -> Iterator[list[lsl.Stream]]:
    """Every stream that is there: as soon as one that is not `known` answers, and again after SEARCH_S.

    One search asks only about twice a second, and tells nothing until it ends. So short ones run beside it,
    which only a new stream answers. The long one finds those that answer slowly, and drops those that ended.
    """
    found: list[lsl.Stream] = []
    search = threading.Thread(target=lambda: found.extend(lsl.find_streams(SEARCH_S)), daemon=True)
    search.start()
    seen = {stream.uid for stream in known}
    while search.is_alive():
        next_at = lsl.local_clock() + ASK_EVERY_S
        starts = " ".join(uid[:8] for uid in sorted(seen) if uid[:8].isalnum())  # to fit into one packet
        answers = pylsl.resolve_bypred(f"not(contains('{starts}', substring(uid, 1, 8)))", 1, ASK_EVERY_S)
        new = [stream for stream in lsl.as_streams(answers) if stream.uid not in seen]
        if new:
            seen |= {stream.uid for stream in new}
            restarted = {(stream.name, stream.host) for stream in new}
            known = [*(stream for stream in known if (stream.name, stream.host) not in restarted), *new]
            yield known
        else:
            search.join(max(0.0, next_at - lsl.local_clock()))
    yield found
