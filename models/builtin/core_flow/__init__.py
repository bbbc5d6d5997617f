"""The Earth's magnetic field, carried by the flow at the surface of its core."""
