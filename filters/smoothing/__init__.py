"""Carrying later data back to earlier estimates, along the links that a filter leaves.

`smoother` keeps the links, and `regression` and `neighbours` each take one step back. They see no
model, and import only `belief` and `numerics`.
"""
