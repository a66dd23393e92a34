"""The map from a sender's clock to ours. Callers pass the time in, so all of it can be simulated."""
