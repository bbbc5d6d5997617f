"""What a filter learns by setting its forecast against the data: the alarm, and its inflation.

It imports `numerics`, and no filter and no options.
"""
