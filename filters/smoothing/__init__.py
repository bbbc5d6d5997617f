"""Carrying later data back to earlier estimates, along the links that a filter leaves.

`smoother` keeps the links, and the other modules each take one step back. They never run a model,
and import `local` and `numerics`.
"""
