"""An ensemble's analysis, place by place.

`domains` says which variables and observations belong together, `weights` solves each domain's
problem in the span of the members, and `segments` keeps the lag's windows to be run again.
`gridded` has a grid's domains, and `pools` sums very many observations for them.
Ensembles have the members on the last axis. It imports `window`.
"""
