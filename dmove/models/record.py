"""What a run keeps of its model. A model extends each of these with fields of its own, which JSON can hold."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dmove.common.notices import Notice
from dmove.formulas.columns import Choices
from dmove.store.records import ADDED

Order = list[int | float | str]  # Sorts a term among the terms of all animals.
Facts = dict[str, bool | int | float | str | None]  # One animal's row in the table of animals.


@dataclass(frozen=True)
class Settings:
    """The user's options, in plain units."""


@dataclass(frozen=True)
class StudyChoices:
    """What was decided once for the whole study. An update of the run gets these back, and keeps them."""

    from_clock: list[str] = field(default_factory=list, metadata=ADDED, kw_only=True)  # The variables that it gave.


@dataclass(frozen=True, kw_only=True)
class Details:
    """What results need to know of one animal, beside its draws."""

    # Each has {} where the names of the animals that share it will go.
    warnings: list[Notice] = field(default_factory=list)
    # The log-likelihood of its data, less that of the compact form. Runs can be compared only if this is known.
    log_constant: float | None = None


@dataclass(frozen=True)
class FormulaSettings(Settings):
    formula: str

    @property
    def added_terms(self) -> list[str]:
        """Those that the model has because of its other settings."""
        return []


@dataclass(frozen=True)
class FormulaChoices(StudyChoices):
    formula: Choices
    # Those of the formula's variables that belong to the fixes and hold classes as text.
    text_columns: list[str] = field(default_factory=list, metadata=ADDED, kw_only=True)


@dataclass(frozen=True)
class LayerRange:
    min: float
    typical: float  # A middle value that really occurs, so that it suits classes too.
    max: float


@dataclass(frozen=True)
class HabitatDetails(Details):
    layers: dict[str, LayerRange]  # Over what was available to the animal.
    held: dict[str, float | str] = field(default_factory=dict, kw_only=True)  # Typical values of the other variables.
    # The least and the greatest of those that are numbers and belong to the fixes.
    held_ranges: dict[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)

    @property
    def typical(self) -> dict[str, float | str]:
        """A typical value of each variable of the formula."""
        return {name: each.typical for name, each in self.layers.items()} | self.held


def layer_ranges(samples: Iterable[tuple[str, np.ndarray]]) -> dict[str, LayerRange]:
    """From samples of each layer's values. A layer may come several times."""
    found: dict[str, list[LayerRange]] = {}
    for name, values in samples:
        if values.size:
            found.setdefault(name, []).append(_range_of(values))
    return {
        name: LayerRange(
            min(each.min for each in own),
            _range_of(np.array([each.typical for each in own])).typical,
            max(each.max for each in own),
        )
        for name, own in found.items()
    }


def _range_of(values: np.ndarray) -> LayerRange:
    return LayerRange(*np.sort(values, axis=None)[[0, (values.size - 1) // 2, -1]].astype(float).tolist())
