"""What a filter can learn as the data come in: the size of the errors and the noise, and a bias.

`learner` has one window's work. `sizes` and `components` are its statistics, and `bounded` and
`kernel` look after bounded variables and the parameters of particles.
"""
