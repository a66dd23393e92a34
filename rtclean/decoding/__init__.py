"""Decoders: what a BCI does with the cleaned signal.

Calibrating:  recordings -> trials, speller -> dataset, features -> validation, scores, rest -> fitting
Deciding:     live or replay -> readers -> calibration, ssvep or own -> commands

`pipeline` and `classifiers` hold the scikit-learn estimators. scikit-learn takes half a second to load, so
the other modules import those two only where a decoder is fitted or loaded.
"""
