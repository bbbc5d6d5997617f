"""The Kalman filter and smoother of a small linear model, over a whole series at once.

`system` writes the model and the data out as arrays, `blocks` runs many stretches of them side by
side, and `series` joins the stretches. It imports `numerics`, and no filter.
"""
