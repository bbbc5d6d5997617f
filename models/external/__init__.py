"""A compiled program as a model's step: its folders, its files of states, and its processes.

These are the only files that a model writes, and they are gone when the step has ended.
"""
