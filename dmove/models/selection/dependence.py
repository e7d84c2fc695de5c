"""The option `dependence`, which the models of selection share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import note
from dmove.formulas.columns import INTERCEPT, Choices, Column
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.dependence.clustering import Points
from dmove.landscape.timeline import Dates
from dmove.models.model import Chosen, Model
from dmove.models.record import FormulaSettings
from dmove.store.records import ADDED

SPATIAL, NONE = "spatial", "none"
# Successive dates of a layer are alike, so they are taken a few at a time, in between so few and so many spells.
DATES_IN_SPELL, SPELLS = 3, (6, 40)
TAKEN_AS_INDEPENDENT = "The fixes were taken as independent, so intervals are too narrow if they cluster."


@dataclass(frozen=True)
class DependenceSettings(FormulaSettings):
    dependence: str = field(default=NONE, metadata=ADDED, kw_only=True)

    def independence_notes(self) -> list[str]:
        return [f"{TAKEN_AS_INDEPENDENT} --dependence spatial allows for that."] if self.dependence == NONE else []

    def independence_methods(self) -> list[str]:
        return ["We treated the fixes as independent."] if self.dependence == NONE else []


class Choice(NamedTuple):
    """Some uses with what else could have been chosen. Arrays are uses by rows, and the first row is the one used."""

    scope: Scope
    log_weight: np.ndarray
    x: np.ndarray
    y: np.ndarray


def points_of(
    blocks: Sequence[Choice],
    formula: Formula,
    choices: Choices,
    columns: list[Column],
    layers: Collection[str],
    cells: Geometry,
    dates: Dates,
) -> Points:
    """For measuring how the uses cluster. `dates` are those of each use."""

    def values(these: list[Column]) -> np.ndarray:
        parts = [formula.matrix(each.scope, these, choices, each.x.shape) for each in blocks]
        return np.concatenate(parts, axis=1).reshape(len(these), -1)

    parts = [each.split(lambda factor: not set(factor.variables).isdisjoint(layers)) for each in columns]
    modifiers = list(dict.fromkeys(other for own, other in parts if own.factors)) or [INTERCEPT]
    x, y, log_weight = (np.vstack([getattr(each, name) for each in blocks]) for name in ("x", "y", "log_weight"))
    points = Points(
        places=np.array(cells.place_of(x.ravel(), y.ravel())),
        values=values(columns),
        habitat=values([own for own, _ in parts]) * np.array([[bool(own.factors)] for own, _ in parts]),
        modifiers=values(modifiers),
        modifier_of=np.array([modifiers.index(other) if own.factors else 0 for own, other in parts]),
        log_weight=log_weight,
        used=x.shape[1] * np.arange(len(x)),
    )
    if not dates:
        return points
    distinct, date = np.unique(np.column_stack(list(dates.values())), axis=0, return_inverse=True)
    spells = min(len(distinct), int(np.clip(len(distinct) / DATES_IN_SPELL, *SPELLS)))
    dated = np.array([any(dates.keys() & set(factor.variables) for factor in each.factors) for each in columns])
    return replace(points, dated=dated, spell=date.ravel() * spells // len(distinct))


class AllowsForDependence(Model[Chosen]):
    dependence: str | None

    @property
    def stated_dependence(self) -> str:
        if self.dependence not in (None, SPATIAL, NONE):
            raise InputError(f"--dependence is {self.dependence!r}. Choose 'spatial' or 'none'.")
        return self.dependence or SPATIAL

    def with_defaults_of(self, run_format: int) -> Self:
        if self.dependence is not None or run_format > 1:
            return self
        note(
            "This run was begun by an earlier dmove, so it goes on with --dependence none. To allow for clustered "
            "fixes, give --dependence spatial and another --out."
        )
        return replace(self, dependence=NONE)  # type: ignore[type-var]
