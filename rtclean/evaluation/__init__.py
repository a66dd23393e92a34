"""Compares cleaning methods on one recording, and reports the result as a page and as JSON."""
