"""wiener-net: a streaming multichannel Wiener filter steered by a small CNN-LSTM."""
