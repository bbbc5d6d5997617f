"""Scattered observations, from a user's table or file to what a filter reads of the state.

`tables`, `features` and `archives` read each format into the same `rows`. `names` matches those to
a grid's variables, and `located` interpolates to them, with `operators` of the user's own.
"""
