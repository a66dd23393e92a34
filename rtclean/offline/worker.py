"""What a worker process does first. It imports nothing heavy, so that this takes no time."""

import os
import threading
import time
from contextlib import suppress

PARENT_CHECK_S = 0.2


def end_with_parent(pid: int) -> None:
    """A parent that is killed cannot stop its workers, and they would go on writing files."""
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(PARENT_CHECK_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
