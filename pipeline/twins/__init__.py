"""Twin studies, from the grid of cells to the summary. It imports `batches` and what lies below.

`study` reads the file, `design` lays it out, a `job` runs a cell, and `summary` aggregates them.
"""
