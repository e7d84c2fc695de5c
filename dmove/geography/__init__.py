"""Coordinate systems, the geometry of cells, and vector files."""
