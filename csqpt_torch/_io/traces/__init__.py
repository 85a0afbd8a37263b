"""Files with one trace a row, read a chunk at a time."""
