"""cnn-lstm: a CNN-LSTM cleans each EEG channel with the help of EMG and EOG references."""
