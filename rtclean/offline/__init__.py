"""Cleans whole recordings and files, as well as possible or exactly as they would be cleaned live."""
