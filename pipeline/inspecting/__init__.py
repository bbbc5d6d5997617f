"""`implicitda inspect`: a config for a file that comes with none.

It chooses the `columns`, the `grid` and a random `walk`, and writes them on one `page`. It imports
`data` and what lies below.
"""
