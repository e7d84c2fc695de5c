from dmove.landscape.reading.layer_reader import GDAL_CACHE_BYTES  # noqa: F401  # TEMP
