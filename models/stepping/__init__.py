"""Calling a model's functions: at which time, in batches, where, and with which derivatives.

Of this package it imports only `arrays` and `errors`.
"""
