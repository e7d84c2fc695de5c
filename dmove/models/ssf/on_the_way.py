from dmove.models.ssf.variables import crosses  # noqa: F401  # TEMP
