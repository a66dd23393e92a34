"""Decoders: what a BCI does with the cleaned signal.

Calibrating:  recordings -> trials, speller -> dataset, features -> validation, scores -> fitting
Deciding:     live -> readers -> calibration or ssvep -> serial_out

`pipeline` and `classifiers` hold the scikit-learn estimators. scikit-learn takes half a second to load, so
the other modules import those two only where a decoder is fitted or loaded.
"""
