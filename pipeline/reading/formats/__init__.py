"""Getting columns out of a file, whatever its format and its wrapping."""
