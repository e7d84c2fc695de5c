"""From rasters to one grid, and the cells of it that an animal needs."""
