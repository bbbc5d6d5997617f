"""The base classes of filters: their shared options, and the parts that those choose.

They import `tuning` and `numerics`, and no method.
"""
