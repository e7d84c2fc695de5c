"""Population-level habitat selection and movement from animal telemetry.

The names in `__all__` are the public interface. They load on first use, which keeps the command quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import DmoveWarning, InputError, RunError
from .version import __version__

if TYPE_CHECKING:
    from .imputed_paths import paths
    from .inference.prior import Prior
    from .inputs.distances import Distance
    from .inputs.ingest import ingest
    from .inputs.tracks import read_tracks
    from .models.ctds import CTDS
    from .models.custom import Custom
    from .models.foreign import Draws
    from .models.rsf import RSF
    from .models.ssf import SSF
    from .pooling import pool
    from .results.fit import Fit, open
    from .study import fit

_HOMES = {
    "CTDS": "models.ctds",
    "Custom": "models.custom",
    "Distance": "inputs.distances",
    "Draws": "models.foreign",
    "Fit": "results.fit",
    "Prior": "inference.prior",
    "RSF": "models.rsf",
    "SSF": "models.ssf",
    "fit": "study",
    "ingest": "inputs.ingest",
    "open": "results.fit",
    "paths": "imputed_paths",
    "pool": "pooling",
    "read_tracks": "inputs.tracks",
}

__all__ = [
    "CTDS",
    "RSF",
    "SSF",
    "Custom",
    "Distance",
    "DmoveWarning",
    "Draws",
    "Fit",
    "InputError",
    "Prior",
    "RunError",
    "__version__",
    "fit",
    "ingest",
    "open",
    "paths",
    "pool",
    "read_tracks",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmove' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
