"""The cleaning methods by name. A stage's module is imported only when it is asked for."""

from importlib import import_module

from rtclean.errors import unknown
from rtclean.methods.base import Stage

DEFAULT_METHOD = "wiener-net"

METHODS = {
    "wiener-net": "wiener.stage:WienerNet",
    "cnn-lstm": "cnn_lstm.stage:CnnLstm",
    "rls": "adaptive:Rls",
    "lms": "adaptive:Lms",
    "regression": "regression:Regression",
    "ica": "ica.stage:Ica",
    "car": "spatial:CommonAverage",
    "laplacian": "spatial:Laplacian",
    "bipolar": "spatial:Bipolar",
    "whiten": "spatial:Whiten",
    "savgol": "smoothers:SavitzkyGolay",
    "median": "smoothers:Median",
    "moving-average": "smoothers:MovingAverage",
    "none": "base:Stage",
}


def stage_class(method: str) -> type[Stage]:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    module, name = METHODS[method].split(":")
    return getattr(import_module(f"{__name__}.{module}"), name)
