"""What CTDS adds to a formula: persistence, and grad()."""

from collections.abc import Collection

import numpy as np

from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula, OwnFunction
from dmove.models.fitted.terms import Conditions, Terms, typed_conditions

from .crossings import NO_MOVE

PERSISTENCE = "persistence"
GRAD = OwnFunction("grad", keeps_values=False)


def move_formula(text: str, text_columns: Collection[str] = ()) -> Formula:
    return Formula(text, [GRAD], text_columns)


def headings_of(formula: Formula) -> np.ndarray:
    """The ways of entering a cell that the formula tells apart."""
    return np.arange(4) if PERSISTENCE in formula.variables else np.array([NO_MOVE])


def move_scope(here: Conditions, there: Conditions) -> Scope:
    """Layers are those of the cell being left, and grad() is the gain on moving to the other."""
    return Scope(here, {GRAD.name: lambda inner: inner(Scope(there)) - inner(Scope(here))})


class MoveTerms(Terms):
    def scope(self, conditions: Conditions, neighbour: Conditions | None = None) -> Scope:
        """Unless it is given, the neighbour is like the cell itself, and persistence is zero."""
        typical = self.typical | {PERSISTENCE: 0.0}
        here = typical | typed_conditions(conditions, typical)
        return move_scope(here, {**here, **(neighbour or {})})

    @property
    def settable(self) -> dict[str, str]:
        return {name: name for name in self.typical if name != PERSISTENCE}

    def gain(self, name: str, there: Conditions, here: Conditions, shape: tuple[int, ...]) -> np.ndarray:
        """The terms of a move to a neighbour with the value of `name` in `there`, less those of one to a like cell."""
        neighbour = typed_conditions({name: there[name]}, self.typical)
        return self.matrix(self.scope(here, neighbour), shape) - self.matrix(self.scope(here), shape)
