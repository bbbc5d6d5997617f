"""Users' files and arrays, read into a `Series` of times and values.

`formats/` gets `columns` out of a file, and `times`, `numerals` and `fills` say what their cells
mean. `files` puts a series together: `across` unrolls time along the row, `cells` matches grids,
and `repeats` checks the rows that share a time. It imports only `config`.
"""
