from dmove.landscape.reading.raster_cache import RasterCache as Ground  # noqa: F401  # TEMP
