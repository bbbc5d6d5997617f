"""Dask workers: the `profile` that asks for them, the `pool` that holds them, and their `dispatch`.

It imports the pipeline, and no Prefect.
"""
