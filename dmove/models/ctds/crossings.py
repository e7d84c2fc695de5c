from dmove.models.ctds.terms import DIRECTIONS  # noqa: F401  # TEMP
