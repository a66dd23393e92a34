"""Reads XDF in flat memory. pyxdf, which it is tested against, holds every sample of a stream at once."""

from rtclean.io.xdf.reader import read_xdf

__all__ = ["read_xdf"]
