"""Delimited text: plain CSV, and the exports of EmotivPRO, OpenBCI GUI, muse-lsl, BrainFlow and OpenViBE."""

from rtclean.io.table.reader import read_table

__all__ = ["read_table"]
