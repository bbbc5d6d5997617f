"""Comparing filters on real data, where no truth is known: cross-validation, and hindcasts.

The `targets` are the observations that can be scored. Each of the `trials` withholds some, or
forecasts them from some starts. A `job` takes one filter, or one of the `baselines`, through a
trial. The `comparison` sets their scores against each other, time by time.
"""
