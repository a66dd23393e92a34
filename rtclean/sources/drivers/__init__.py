"""One driver for each kind of source. `base.Driver` says what they have in common."""
