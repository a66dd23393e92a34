"""Opens the JSON files that `rtclean calibrate` writes."""

import json
import math
from pathlib import Path
from typing import Any

from rtclean.errors import UserError


def read_calibration(
    path: Path, kind: str, version: int, what: str, largest: float = math.inf
) -> dict[str, Any]:
    """The fields of a file of format `kind`, up to `version`. `what` names such a file, with its article."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
            # A recording given by mistake may be gigabytes long, and does not begin with a brace.
            fields = (
                json.loads(start + file.read()) if b"{" in start and path.stat().st_size <= largest else None
            )
    except OSError as error:
        raise UserError(f"Cannot read the {what.partition(' ')[2]} {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != kind:
        raise UserError(f"{path} is not {what}. `rtclean calibrate` makes one.")
    if fields.get("version") not in range(1, version + 1):
        raise UserError(
            f"{path} is a calibration of version {fields.get('version')}, and this rtclean reads up to "
            f"version {version}. Upgrade rtclean, or calibrate again."
        )
    return fields
