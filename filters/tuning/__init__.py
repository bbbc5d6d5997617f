"""The parts by which a filter tunes itself, each with its constants as fields and its own state.

`cycle` puts those of the Gaussian filters and the EnKF to work, and `laplace` those of a fit.
It imports `innovations`, `local` and `numerics`, and no filter.
"""
