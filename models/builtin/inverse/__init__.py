"""A model that is learnt from a record of states: `dynamics` has its step, `spread` its noise."""
