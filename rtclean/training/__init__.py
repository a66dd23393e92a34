"""Generates examples, trains the networks and exports them. The only place that imports torch."""
