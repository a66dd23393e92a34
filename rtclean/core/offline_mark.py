"""How a chain says that it ran offline. Signal that does not say so was cleaned as live."""

import json
from dataclasses import replace

from rtclean.core.chain import Chain


def marked_offline(chain: Chain) -> Chain:
    """The mark is among the settings, and so it outlasts any later cleaning."""
    return replace(chain, settings=json.dumps(chain.values | {"offline": True}))


def is_offline(chain: Chain | None) -> bool:
    return chain is not None and chain.values.get("offline") is True
