"""`implicitda inspect`: a config for a file that comes with none.

From a `survey` of the file it makes a `guess`: of the `timing`, with the order of `date_parts`, and
of the `layout` and the `columns`. It finds the `grid` and a random `walk`, and writes one `page`.
It imports `data` and what lies below.
"""
