"""Users' own observations: reading them, and running one filter on them."""
