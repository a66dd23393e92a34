"""Generated EEG and artifacts."""
