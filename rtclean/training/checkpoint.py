"""The file from which an interrupted training run resumes."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from rtclean.errors import UserError
from rtclean.migrations import VERSIONS, checkpoint_about
from rtclean.output import written_whole
from rtclean.training.weights import Weights


@dataclass(frozen=True)
class Checkpoint:
    method: str
    step: int
    network: Weights
    optimiser: Weights  # by "OPTIMISER/PARAMETER/NAME", the first two being indices
    best: Weights  # those with the lowest held-out loss so far; empty if nobody was held out
    best_step: int = 0

    def write(self, path: Path) -> None:
        about = {"version": VERSIONS["checkpoint"], "method": self.method, "step": self.step}
        arrays: dict[str, Any] = {"about": json.dumps(about | {"best_step": self.best_step})}
        for part in ("network", "optimiser", "best"):
            arrays |= {f"{part}/{name}": value for name, value in getattr(self, part).items()}
        with written_whole(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def read(cls, path: Path, method: str) -> Checkpoint:
        try:
            with np.load(path) as file:
                about = checkpoint_about(json.loads(str(file["about"])))
                if about["method"] != method:
                    raise UserError(f"{path} is a checkpoint of {about['method']}, not of {method}.")
                network, optimiser, best = (
                    {key.removeprefix(part): file[key] for key in file if key.startswith(part)}
                    for part in ("network/", "optimiser/", "best/")
                )
            if not network:
                raise KeyError("it has no weights")
            return cls(method, int(about["step"]), network, optimiser, best, int(about["best_step"]))
        except UserError:
            raise
        except (OSError, EOFError, TypeError, ValueError, KeyError, BadZipFile) as error:
            raise UserError(f"{path} cannot be read as a checkpoint: {error}") from None
