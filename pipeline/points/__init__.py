"""Scattered observations, from a user's table or file to what a filter reads of the state.

`tables`, `features` and `archives` read each format into the same `rows`. `matching` finds their
variables on a grid, `weights` interpolates those, and `located` holds it all, with any `operators`.
"""
