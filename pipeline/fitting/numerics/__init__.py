"""Peaks, profiles and Markov chains of any log likelihood. It knows no model, filter or store."""
