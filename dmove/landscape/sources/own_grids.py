from dmove.landscape.sources.raster_files import require_whole_grid as require_whole  # noqa: F401  # TEMP
