"""A user's grid: its variables and coordinates, and interpolation from its cells to any place.

`axes` finds the coordinates by the CF conventions, `grid` lays the cells out as a state, `meshes`
interpolates horizontally, and `interpolation` in depth and beside coasts too.
"""
