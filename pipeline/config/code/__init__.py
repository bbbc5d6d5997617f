"""Users' own code and data files: `finding` them, and `carrying` the code to the workers."""
