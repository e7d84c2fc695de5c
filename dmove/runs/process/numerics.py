from dmove.runs.numerics import computing  # noqa: F401  # TEMP
