"""Read a window of a layer at a date, from a stored grid or straight from its sources."""
