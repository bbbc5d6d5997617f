"""One filter on a user's own series: its `schedule`, the `run`, the result and its warnings.

It imports `reading`, `config`, `store` and the report's style.
"""
