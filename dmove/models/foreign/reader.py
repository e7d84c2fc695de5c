"""How a run is described whose animals were fitted by another sampler. dmove knows nothing of its terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dmove.models.fitted.reader import Reader
from dmove.models.record import Settings


@dataclass(frozen=True)
class CustomSettings(Settings):
    function: str
    version: Any  # As the user gave it.
    covariates: list[str] | None


class DrawsReader(Reader):
    kind = "draws"
    has_likelihoods = False

    def methods(self) -> Iterator[str]:
        yield "Each was fitted on its own by another sampler."


class CustomReader(DrawsReader):
    kind = "custom"

    settings: CustomSettings
