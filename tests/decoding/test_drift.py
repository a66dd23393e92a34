"""Decoders behind a prefilter that keeps slow waves."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from rtclean.cleaner import Cleaner
from rtclean.decoding.features import measure
from rtclean.decoding.live import source_warnings
from rtclean.decoding.settings import pipeline_settings
from rtclean.provenance import Provenance

ONE_HZ = {"prefilter.low": 1.0, "prefilter.high": 100.0, "prefilter.notch_order": 1}


def warnings(stored, **prefilter):
    """For a calibration with the chain `stored`, or with none stated, on a stream that `car` cleans."""
    provenance = Cleaner(256, ["C3", "C4"], method="car", options={"prefilter": prefilter}).provenance
    calibration = SimpleNamespace(provenance=stored, states_provenance=stored is not None)
    return list(source_warnings(SimpleNamespace(name="amp", provenance=provenance), calibration))


def test_a_calibration_made_behind_1_hz_names_the_flags_that_restore_it():
    stored = Provenance("car", "true", settings=json.dumps(ONE_HZ))
    (warning,) = warnings(stored)
    assert warning.endswith("run SOURCE --method car --set prefilter.low=1.0 --set prefilter.notch_order=1")
    assert not warnings(stored, low=1, notch_order=1)


def test_no_flags_are_offered_where_they_would_not_be_enough():
    (warning,) = warnings(Provenance("car", "true", "old.onnx@0123", json.dumps(ONE_HZ)))
    assert "Calibrate again" in warning and "--set" not in warning


def test_the_command_restores_another_method_too_but_never_offline_cleaning():
    stored = Cleaner(256, ["C3", "Jaw"], ["Jaw"], "rls", options={"rls": {"taps": 7}}).provenance
    assert warnings(stored)[0].endswith("run SOURCE --method rls --set rls.taps=7 --refs Jaw")
    assert "run SOURCE" not in warnings(stored.marked_offline())[0]


def test_a_calibration_that_states_no_chain_was_made_behind_1_hz():
    (warning,) = warnings(None)
    assert "--set prefilter.low=1" in warning
    assert not warnings(None, low=1)


@pytest.mark.parametrize("features", ["snr", "csp", "bandpower", "wavelet", "ar", "moments"])
def test_a_slope_changes_no_feature(features):
    settings = pipeline_settings("ssvep", features=features, freqs=(13, 17))
    window, slope = np.random.default_rng(0).normal(0, 10, (512, 3)), np.linspace(0, 200, 512)[:, None]
    np.testing.assert_allclose(
        measure(window + slope, 256, settings), measure(window, 256, settings), atol=1e-6
    )
