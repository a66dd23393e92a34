"""Notices a thread that has stopped, and lets another take over from one that hangs in a stage."""

import threading

# Looks are counted, not seconds, so that a pause of the whole computer is no hang.
LOOK_EVERY_S, PATIENCE = 0.1, 13


class Abandoned(BaseException):
    """Ends a thread that comes back from a stage after another has taken over."""


class Watchdog:
    """A context around the stages, which share no state with the rest of the Cleaner while they run."""

    def __init__(self) -> None:
        self._quiet: dict[str, int] = {}  # looks since each thread's last beat
        self._inside: int | None = None  # the thread that is in the stages
        self._abandoned: int | None = None
        self._lock = threading.Lock()

    @property
    def hung(self) -> bool:
        """An abandoned thread is still in a stage."""
        return self._abandoned is not None

    def beat(self, name: str) -> None:
        self._quiet[name] = 0

    def look(self, name: str) -> bool:
        """Whether that thread has stopped beating."""
        self._quiet[name] = self._quiet.get(name, 0) + 1
        return self._quiet[name] >= PATIENCE

    def abandon(self) -> bool:
        """Give up on the thread in the stages, if there is one."""
        with self._lock:
            if self._inside is None:
                return False
            self._abandoned, self._inside = self._inside, None
            return True

    def __enter__(self) -> None:
        self._inside = threading.get_ident()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._inside != threading.get_ident():
                self._abandoned = None
                raise Abandoned
            self._inside = None
