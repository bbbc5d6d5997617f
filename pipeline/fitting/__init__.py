"""Fitting a builder's parameters to data, by maximum likelihood and by particle MCMC.

`parameters` and `likelihood` pose the problem, and `numerics/` solves it, as the `tasks` that
`call` runs here and `design` lays out as batches. It imports `data` and what lies below.
"""
