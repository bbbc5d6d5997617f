"""Convergence studies: `study` reads the file, a `job` refines one parameter, `rates` sums up.

It imports `batches` and what lies below, and nothing of `twins`.
"""
