"""What a family of filters shares: the particle loop, and the options of those that minimise.

These are base classes. They import `numerics`, and no method.
"""
