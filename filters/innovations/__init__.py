"""What a filter learns by setting its forecast against the data: the CUSUM test, and its inflation.

It imports `numerics`, and no filter and no options.
"""
