"""Analyses of restart files, in which no process holds the ensemble.

One `cycle` has three rounds of tasks. Each member is read into a scratch copy, whose columns lie in
the order of the `tiling`. Each of the `tiles` is analysed. Each member is written back. A `job`
runs one cycle on given files, or many with a program's `forecasts` in between.
"""
