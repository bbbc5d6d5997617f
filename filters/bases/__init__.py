"""What a family of filters shares: the particle loop, the options for minimising, and inflation.

These are base classes. They import `innovations` and `numerics`, and no method.
"""
