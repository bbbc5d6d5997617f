"""An ensemble's analysis, place by place.

`domains` says which variables and observations belong together, `weights` solves each domain's
problem in the span of the members, `legs` keeps windows to be run again, and `drift` follows where
information travels. Ensembles are held with the members on the last axis. It imports `window`.
"""
