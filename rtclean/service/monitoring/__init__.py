"""What went out: counts, latency, events and their display."""
