"""What step selection adds to a formula, the movement terms and start(), and how results read such a formula."""

import ast
from collections.abc import Collection

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas import expressions
from dmove.formulas.columns import Column
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.models.fitted.terms import Conditions, Terms, typed_conditions

from .variables import INTERVAL, MOVEMENT, START, step_scope


def full_formula(
    text: str,
    text_columns: Collection[str] = (),
    fix_variables: Collection[str] = (),
    is_uneven: bool = False,
) -> Formula:
    """Return the user's formula with the movement terms added.

    If the study `is_uneven`, it has steps of several durations, and each duration gets its own movement terms.
    """
    Formula(text, [START])  # So that an error shows the formula as typed.
    by_duration = [INTERVAL] if is_uneven else []
    movement_terms = [":".join([name, *by_duration]) for name in MOVEMENT]
    return Formula(
        " + ".join([text, *movement_terms]),
        functions=[START],
        text_variables=[*text_columns, *by_duration],
        shared=[*fix_variables, *by_duration],
        whole=by_duration,
    )


def reads_at_end(node: ast.AST, names: Collection[str]) -> bool:
    """Return whether an expression reads any of `names`, other than in start()."""
    return expressions.reads(node, names, [START.name])


def check_terms_vary(formula: Formula) -> None:
    """Refuse a start() of what belongs to a whole step, and a term that is the same for a step and its controls."""
    of_whole_step = [name for name, derivation in formula.derived.items() if derivation.describes_step]
    for term in formula.terms:
        typed = ":".join(factor.label for factor in term)
        nodes = [node for factor in term for node in ast.walk(factor.node)]
        for node in nodes:
            if not isinstance(node, ast.Call) or expressions.called(node) != START.name:
                continue
            if reads_at_end(node.args[0], MOVEMENT):
                raise InputError(
                    f"In the term {typed}, start() takes habitat or a track's column, not movement.",
                    code="bad-start-term",
                )
            if reads_at_end(node.args[0], of_whole_step):
                raise InputError(
                    f"In the term {typed}, start() cannot hold along() or crosses(). Leave start() out.",
                    code="bad-start-term",
                )
    formula.require_effects("log_step")


class StepTerms(Terms):
    """The terms of a fitted step-selection function."""

    @property
    def mapped_layers(self) -> list[str]:
        """The layers that a map reads.

        A crossing belongs to no cell. For along(), a map takes a step that stays in habitat like the cell's.
        """
        return [name for name in self.ranges if name not in self.formula.crossings]

    @property
    def settable(self) -> dict[str, str]:
        """The conditions that a user may set, each with the variable whose values it takes."""
        conditions = {name: name for name in self.typical if name != "log_step"}
        for factor in self.formula.factors:
            if self.formula.calls(START.name, factor):
                conditions |= {f"start({name})": name for name in factor.variables if name not in MOVEMENT}
        return conditions

    def span(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value over which to show a variable."""
        values = self.usual_values(name)
        if values:
            return values[0], values[-1]
        return super().span(name)

    def usual_values(self, name: str) -> list[float] | None:
        """Return a low, a middle and a high value of a movement variable, and None for any other."""
        if name == "step":
            rounded = float(f"{self.typical['step']:.1g}")
            return [rounded / 4, rounded, 4 * rounded]
        if name == "cos_turn":
            return [-1.0, 0.0, 1.0]
        return None

    def involves_habitat(self, column: Column) -> bool:
        """Return whether a column reads a layer other than in start(), since only that habitat is selected."""
        return any(reads_at_end(factor.node, self.ranges) for factor in column.factors)

    def scope(self, conditions: Conditions) -> Scope:
        """Return the variables of a step that ends in these conditions.

        It starts in typical conditions, unless a condition named "start(NAME)" says otherwise.
        """
        typical_at_start = {}
        if self.formula.calls(START.name):
            typical_at_start = {f"start({name})": value for name, value in self.typical.items()}
        given = typed_conditions(conditions, self.typical | typical_at_start)
        # Either of these sets the step's length, and so the other.
        if "step" in given and "log_step" not in given:
            given["log_step"] = np.log(given["step"])
        elif "log_step" in given and "step" not in given:
            given["step"] = np.exp(given["log_step"])
        start = {name: given.get(f"start({name})", value) for name, value in self.typical.items()}
        return step_scope(start, self.typical | given)
