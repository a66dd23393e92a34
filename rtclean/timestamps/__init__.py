"""The map from a sender's clock to ours. It is told the time, and reads no clock."""
