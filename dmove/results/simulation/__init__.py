"""Paths from a fitted model, and the maps of use that they make."""
