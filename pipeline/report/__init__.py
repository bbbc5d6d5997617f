"""Figures, findings and the HTML page of a stored study. It imports the kinds of study."""
