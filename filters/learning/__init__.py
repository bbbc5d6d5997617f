"""What a filter can learn as the data come in: the size of the errors and the noise, and a bias.

`learner` has one window's work, and `sizes`, `components`, `increments` and `bias` its statistics.
`parameters` and `bounded` look after a model's uncertain constants and its bounded variables.
"""
