"""Downstream classifiers: what a BCI does with the cleaned signal."""
