"""Users' files and arrays, read into a `Series` of times and values.

`formats/` gets columns out of a file, `times`, `numerals` and `fills` say what their cells mean,
and `files` puts a series together. `survey` does it all with no config. It imports only `config`.
"""
