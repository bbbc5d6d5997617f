"""A filter's forecast set against the data: the innovations, and the CUSUM test of them.

It imports `numerics`, and no filter and no options.
"""
