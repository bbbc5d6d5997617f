"""Figures and the HTML report of a stored study."""
