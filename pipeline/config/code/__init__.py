"""Users' own code and data files: `finding` them, and `shipping` the code to the workers."""
