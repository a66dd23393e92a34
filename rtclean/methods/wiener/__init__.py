"""wiener-net: a streaming multichannel Wiener filter steered by a small CNN-LSTM.

Start with `stage.py`. Numbers in brackets are the equations of docs/wiener-net.md. The kernels keep their
state in named tuples of arrays, so a number that changes is an array of length 1.
"""
