"""One way of reading each: open, read, close."""
