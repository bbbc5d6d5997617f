"""The observation equation: a `sensor` says what is seen, and gives each time's `likelihood`.

`distributions` has the errors that are not Gaussian, and `density` a user's own log density.
"""
