"""Cleans files: which output each gets, one file through a Cleaner, and many side by side."""
