"""Users' files and arrays, read into a `Series` of times and values. It imports only `config`."""
