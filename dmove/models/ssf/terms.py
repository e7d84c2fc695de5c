"""What step selection adds to a formula: the movement terms, and start()."""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas import expressions
from dmove.formulas.columns import Column
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula, OwnFunction
from dmove.models.fitted.terms import Conditions, Terms, typed_conditions

MOVEMENT = ("step", "log_step", "cos_turn")
INTERVAL = "interval"  # With several intervals, the class of a step's duration.
START = OwnFunction("start", keeps_values=True, is_for_steps=True)


def full_formula(
    text: str, text_columns: Collection[str] = (), shared: Collection[str] = (), is_uneven: bool = False
) -> Formula:
    """`shared` names the variables of the fixes."""
    Formula(text, [START])  # So that an error shows the formula as typed.
    own = [INTERVAL] * is_uneven
    movement = " + ".join(":".join([name, *own]) for name in MOVEMENT)
    return Formula(f"{text} + {movement}", [START], [*text_columns, *own], [*shared, *own], own)


def step_scope(end: dict[str, Any], start: dict[str, Any], log_length: np.ndarray, turn: np.ndarray) -> Scope:
    movement = dict(zip(MOVEMENT, (np.exp(log_length), log_length, np.cos(turn)), strict=True))
    return between(start, end | movement)


def between(start: Conditions, end: Conditions) -> Scope:
    return Scope(end, {START.name: lambda inner: inner(Scope(start))})


def uses_at_end(node: ast.AST, names: Collection[str]) -> bool:
    """Whether an expression reads any of `names`, other than in start()."""
    return expressions.reads(node, names, [START.name])


def check_terms_vary(formula: Formula) -> None:
    ways = [name for name, made in formula.derived.items() if made.is_of_a_step]
    for term in formula.terms:
        typed = ":".join(factor.label for factor in term)
        for node in (node for factor in term for node in ast.walk(factor.node)):
            if (
                isinstance(node, ast.Call)
                and expressions.called(node) == "start"
                and uses_at_end(node.args[0], MOVEMENT)
            ):
                raise InputError(f"In the term {typed}, start() takes habitat or a track's column, not movement.")
            if isinstance(node, ast.Call) and expressions.called(node) == "start" and uses_at_end(node.args[0], ways):
                raise InputError(f"In the term {typed}, start() cannot hold along() or crosses(). Leave start() out.")
    formula.require_effects("log_step")


class StepTerms(Terms):
    @property
    def mapped_layers(self) -> list[str]:
        """A crossing belongs to no cell. For along(), a map takes a step that stays in habitat like the cell's."""
        return [name for name in self.ranges if name not in self.formula.crossings]

    @property
    def settable(self) -> dict[str, str]:
        own = {name: name for name in self.typical if name != "log_step"}
        in_start = (f.variables for f in self.formula.factors if self.formula.calls(START.name, f))
        return own | {f"start({name})": name for names in in_start for name in names if name not in MOVEMENT}

    def span(self, name: str) -> tuple[float, float]:
        usual = self.usual_values(name)
        return (usual[0], usual[-1]) if usual else super().span(name)

    def usual_values(self, name: str) -> list[float] | None:
        step = float(f"{self.typical['step']:.1g}")
        return {"step": [step / 4, step, 4 * step], "cos_turn": [-1.0, 0.0, 1.0]}.get(name)

    def involves_habitat(self, column: Column) -> bool:
        """Only habitat at a step's end is selected."""
        return any(uses_at_end(factor.node, self.ranges) for factor in column.factors)

    def scope(self, conditions: Conditions) -> Scope:
        """A step starts in typical conditions, unless a condition named "start(NAME)" says otherwise."""
        at_start = {f"start({name})": value for name, value in self.typical.items() if self.formula.calls("start")}
        given = typed_conditions(conditions, self.typical | at_start)
        if ("step" in given) != ("log_step" in given):  # Either one sets the step's length, and so the other.
            given |= {"log_step": np.log(given["step"])} if "step" in given else {"step": np.exp(given["log_step"])}
        start = {name: given.get(f"start({name})", value) for name, value in self.typical.items()}
        return between(start, self.typical | given)
