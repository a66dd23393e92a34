"""Signal processing on plain arrays, with no knowledge of stages."""
