from dmove.landscape.originals import FineBarriers  # noqa: F401  # TEMP
