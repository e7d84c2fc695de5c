"""Rasters and vectors of any origin, as layers that are read by window."""
