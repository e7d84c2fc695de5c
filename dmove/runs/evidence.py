from dmove.runs.identifiability import HELD_BY_PRIOR  # noqa: F401, I001  # TEMP
from dmove.runs.identifiability import ONLY_USED  # noqa: F401  # TEMP
