"""Planning and running resumable batches, for any kind of work. It imports `store` and `config`.

`planning` cuts a design into batches, `campaign` holds the folder meanwhile, and `writer` runs one.
"""
