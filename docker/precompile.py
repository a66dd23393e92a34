"""Compiles, while the image is built, what every new container would otherwise compile before it starts.

The packages come without bytecode, so importing leaves it for just the modules that rtclean uses.
"""

import ast
from pathlib import Path

import numpy as np

import rtclean
from rtclean.cli import COMMANDS, module_of

ABSENT = ("torch", "onnx", "dask", "distributed", "antio")  # extras, and one that not every processor has
LOADED_BY_OTHERS = ("mne.io.edf", "mne.io.fiff", "matplotlib.backends.backend_agg", "scipy.stats")

imports = [f"import {name}" for name in (*LOADED_BY_OTHERS, *map(module_of, COMMANDS))]
for path in Path(rtclean.__file__).parent.rglob("*.py"):
    nodes = ast.walk(ast.parse(path.read_bytes()))  # also the imports inside functions
    imports += [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
for statement in dict.fromkeys(imports):
    try:
        exec(statement, {})
    except ModuleNotFoundError as error:  # any other means that too much was pruned
        if error.name not in ABSENT:
            raise

names = ["Fz", "C3", "Cz", "C4", "Pz", "Jaw"]
noise = np.random.default_rng(0).normal(0, 10, (3 * 256, len(names)))
for method in ("wiener-net", "rls", "lms", "regression"):
    rtclean.Cleaner(256, names, ["Jaw"], method).process(noise)
