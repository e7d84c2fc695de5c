"""What a run keeps of its model. A model extends each of these with fields of its own, which JSON can hold."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dmove.common.notices import Notice
from dmove.formulas.columns import DesignInfo
from dmove.store.records import ADDED

# The key that sorts a term among the terms of all animals. For a formula's column it is the index of the formula's
# term, and then the column's classes and numbers within a basis.
Order = list[int | float | str]
Facts = dict[str, bool | int | float | str | None]  # One animal's row in the table of animals.


@dataclass(frozen=True)
class Settings:
    """The user's options, in plain units."""


@dataclass(frozen=True)
class StudyChoices:
    """What was decided once for the whole study. An update of the run gets these back, and keeps them."""

    # The variables that the clock gave.
    from_clock: list[str] = field(default_factory=list, metadata=ADDED, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Details:
    """What results need to know of one animal, beside its draws."""

    # Each has {} where the names of the animals that share it will go.
    warnings: list[Notice] = field(default_factory=list)
    # The log-likelihood of its data, less that of the coreset. Runs can be compared only if this is known.
    log_constant: float | None = None


@dataclass(frozen=True)
class FormulaSettings(Settings):
    """The options of a model that has a formula."""

    formula: str

    @property
    def added_terms(self) -> list[str]:
        """The terms that the model has because of its other settings."""
        return []


@dataclass(frozen=True)
class FormulaChoices(StudyChoices):
    """What was decided for the whole study, for a model that has a formula."""

    formula: DesignInfo
    # Those of the formula's variables that belong to the fixes and hold classes as text.
    text_columns: list[str] = field(default_factory=list, metadata=ADDED, kw_only=True)


@dataclass(frozen=True)
class LayerRange:
    """The least, a typical and the greatest value of a layer."""

    min: float
    typical: float  # A middle value that really occurs, so that it suits classes too.
    max: float


@dataclass(frozen=True)
class HabitatDetails(Details):
    """The values that the formula's variables had for one animal.

    Attributes:
        layers: The range of each layer, over what was available to the animal.
        held: A typical value of each of the other variables.
        held_ranges: The least and the greatest value of those that are numbers and belong to the fixes.
    """

    layers: dict[str, LayerRange]
    held: dict[str, float | str] = field(default_factory=dict, kw_only=True)
    held_ranges: dict[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)

    @property
    def typical(self) -> dict[str, float | str]:
        """A typical value of each variable of the formula."""
        of_layers = {name: layer_range.typical for name, layer_range in self.layers.items()}
        return of_layers | self.held


def layer_ranges(samples: Iterable[tuple[str, np.ndarray]]) -> dict[str, LayerRange]:
    """Return each layer's range, from pairs of its name and a sample of its values. A layer may come several times."""
    sample_ranges: dict[str, list[LayerRange]] = {}
    for name, values in samples:
        if values.size:
            sample_ranges.setdefault(name, []).append(_range_of(values))
    return {name: _combined(ranges) for name, ranges in sample_ranges.items()}


def _range_of(values: np.ndarray) -> LayerRange:
    ordered = np.sort(values, axis=None)
    lower_median = ordered[(values.size - 1) // 2]
    return LayerRange(float(ordered[0]), float(lower_median), float(ordered[-1]))


def _combined(ranges: list[LayerRange]) -> LayerRange:
    typical_values = np.array([part.typical for part in ranges])
    return LayerRange(
        min=min(part.min for part in ranges),
        typical=_range_of(typical_values).typical,
        max=max(part.max for part in ranges),
    )
