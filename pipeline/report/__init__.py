"""What the reports of all kinds of work share: an outcome, its page, and a style for figures."""
