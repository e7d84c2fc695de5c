"""Population-level habitat selection and movement from animal telemetry.

The names in `__all__` are the public interface. They load on first use, which keeps the command quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .common.errors import InputError, RunError
from .common.notices import DmoveWarning
from .common.version import __version__

if TYPE_CHECKING:
    from .api.comparing import compare
    from .api.imputed_paths import paths
    from .api.ingesting import ingest
    from .api.pooling import pool
    from .api.result import Fit, open
    from .api.study import fit
    from .inference.stage_two.prior import Prior
    from .landscape.sources.given import Classes, Distance
    from .models.ctds.model import CTDS
    from .models.foreign.custom import Custom
    from .models.foreign.draws import Draws
    from .models.rsf.model import RSF
    from .models.ssf.model import SSF
    from .models.table.model import Table
    from .tracks.reading import read_tracks

_HOMES = {
    "CTDS": "models.ctds.model",
    "Classes": "landscape.sources.given",
    "Custom": "models.foreign.custom",
    "Distance": "landscape.sources.given",
    "Draws": "models.foreign.draws",
    "Fit": "api.result",
    "Prior": "inference.stage_two.prior",
    "RSF": "models.rsf.model",
    "SSF": "models.ssf.model",
    "Table": "models.table.model",
    "compare": "api.comparing",
    "fit": "api.study",
    "ingest": "api.ingesting",
    "open": "api.result",
    "paths": "api.imputed_paths",
    "pool": "api.pooling",
    "read_tracks": "tracks.reading",
}

__all__ = [
    "CTDS",
    "RSF",
    "SSF",
    "Classes",
    "Custom",
    "Distance",
    "DmoveWarning",
    "Draws",
    "Fit",
    "InputError",
    "Prior",
    "RunError",
    "Table",
    "__version__",
    "compare",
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
