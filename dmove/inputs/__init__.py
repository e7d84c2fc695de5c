"""Tracks, times, rasters, and the grid with its windows."""
