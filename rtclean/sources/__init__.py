"""Live input from any source, as µV with true timestamps. `stream.InputStream` is the way in."""
