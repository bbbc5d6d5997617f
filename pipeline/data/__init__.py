"""Users' own observations: reading them, and running one filter on them.

It imports `config`, `store` and the report's style.
"""
