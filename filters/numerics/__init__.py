"""The numerical parts of the filters: the cost F, its minimisers and curvature, maps, resampling.

They are functions of arrays, windows and beliefs, and import no filter and no options.
"""
