"""Cleans a whole recording, as well as possible or as it would be cleaned live. It knows nothing of files."""
