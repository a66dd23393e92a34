"""Runs the service through a seeded mix of faults, and checks it against what the sender knows."""
