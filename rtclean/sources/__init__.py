"""Any driver's samples as µV with true timestamps. `stream.InputStream` is the way in."""
