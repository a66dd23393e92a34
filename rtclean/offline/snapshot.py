"""Takes a running method back to an earlier moment."""

from collections import deque
from functools import partial
from types import GeneratorType
from typing import Any

import numpy as np


class Snapshot:
    """The state of one of rtclean's objects, and of all that it holds.

    A method cannot be copied, since its compiled kernels and its network point at its arrays' memory. So the
    values are saved, and `restore` puts them back where they were.

    Attributes:
        complete: False if work was under way in a generator, which cannot be taken back.
    """

    def __init__(self, root: object) -> None:
        self.complete = True
        self._saved: dict[int, tuple[Any, Any]] = {}  # by id: an array or a container, and a copy of it
        self._save(root)

    def _save(self, value: Any) -> None:
        if id(value) in self._saved:
            return
        inside: Any = ()
        if isinstance(value, np.ndarray):
            if value.flags.writeable:
                self._saved[id(value)] = value, value.copy()
        elif isinstance(value, dict | list | deque):
            self._saved[id(value)] = value, value.copy()
            inside = value.values() if isinstance(value, dict) else value
        elif isinstance(value, tuple):
            inside = value
        elif isinstance(value, partial):
            inside = value.args
        elif isinstance(value, GeneratorType):
            self.complete = False
        elif type(value).__module__.startswith("rtclean."):
            inside = [vars(value)]
        for item in inside:
            self._save(item)

    def restore(self) -> None:
        for place, content in self._saved.values():
            if isinstance(place, np.ndarray):
                place[...] = content
            elif isinstance(place, dict):
                # Never empty for a moment, since another thread may be reading one that is shared.
                place.update(content)
                for key in place.keys() - content.keys():
                    del place[key]
            else:
                place.clear()
                place.extend(content)
