from dmove.landscape.reading.chunks import Chunk  # noqa: F401  # TEMP
