"""Reading and checking what users type: TOML, model and filter tables, and their own code.

It imports nothing else of the pipeline, and no slow library, so that mistakes are answered at once.
"""
