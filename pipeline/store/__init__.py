"""The output folder, its lock, and the Zarr arrays of runs with their format version.

It knows no kind of study.
"""
