"""The LETKF with no model at hand, for an ensemble that no process holds.

`whole` does all that needs every observation, and none of the state. `tile` does the rest, for a
few of the grid's columns. Together they give what the filter gives in memory.
"""
