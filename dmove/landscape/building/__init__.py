"""Choose a study's cells, write its rasters as one grid, and place the tracks on it."""
