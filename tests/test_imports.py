"""Imports run one way, and only training needs torch."""

import ast
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# A part may import from the rows below its own.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"experiments"},
    {"evaluation", "training"},
    {"service", "decoding"},
    {"offline"},
    {"settings"},
    {"toml_file"},
    {"sources"},
    {"io", "cleaner"},
    {"methods"},
    {"signal"},
    {"channels", "timestamps"},
    {"provenance", "output"},
    {"migrations"},
    {"chunk", "errors"},
    {"hints", "text", "__version__"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imports():
    """(part, module) for every import in the package, those inside functions too."""
    for path in (ROOT / "rtclean").rglob("*.py"):
        part = path.relative_to(ROOT / "rtclean").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_run_one_way():
    edges = {(part, module.split(".")[1]) for part, module in imports() if module.startswith("rtclean.")}
    assert ("cleaner", "methods") in edges
    assert [(a, b) for a, b in edges if a not in (b, "__init__") and DEPTH[a] >= DEPTH[b]] == []


@pytest.mark.parametrize("layer", ["methods", "timestamps"])
def test_the_maths_knows_no_threads_clocks_or_sockets(layer):
    used = {module.split(".")[0] for part, module in imports() if part == layer}
    assert "numpy" in used
    assert not used & {"threading", "time", "socket", "pylsl", "multiprocessing", "concurrent"}


def test_only_training_imports_torch_and_nothing_imports_pickle_or_a_peer():
    assert {part for part, module in imports() if module.split(".")[0] in ("torch", "onnx")} == {"training"}
    assert not {module.split(".")[0] for _, module in imports()} & {"pickle", "meegkit", "padasip", "mne_lsl"}


def test_cleaning_loads_nothing_heavy_that_it_does_not_use():
    code = "import sys, rtclean; rtclean.Cleaner(256, ['Oz'], method='none'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & {"torch", "mne", "sklearn", "pylsl", "matplotlib", "onnxruntime"}


def test_importing_the_package_loads_neither_mne_nor_scikit_learn_nor_numpy():
    code = "import sys, rtclean; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "rtclean" in loaded.split()
    assert not set(loaded.split()) & {"mne", "sklearn", "numpy"}
