"""How a run is described whose animals were fitted by another sampler. dmove knows nothing of its terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dmove.models.fitted.reader import Reader
from dmove.models.record import Settings


@dataclass(frozen=True)
class CustomSettings(Settings):
    """What a run keeps of a `Custom` model: its function's name, and the version and layers as the user gave them."""

    function: str
    version: Any
    covariates: list[str] | None


class DrawsReader(Reader):
    """The reader of a run that pooled the draws of another sampler."""

    kind = "draws"
    has_likelihoods = False

    def methods(self) -> Iterator[str]:
        """Yield the sentence that describes stage one in the report's methods."""
        yield "Each was fitted on its own by another sampler."


class CustomReader(DrawsReader):
    """The reader of a run whose animals were fitted by the user's own function."""

    kind = "custom"

    settings: CustomSettings
