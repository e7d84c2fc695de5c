"""A finished run's formula, ready to be evaluated under other conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import INTERCEPT, Choices, Column, Formula, Level, level_text
from dmove.runs.plan import Plan

from .ctds.move_rows import PERSISTENCE
from .ssf.model import full_formula, uses_at_end

Conditions = Mapping[str, Any]


@dataclass(frozen=True)
class Terms:
    kind: str
    formula: Formula
    choices: Choices
    columns: list[Column]
    ranges: dict[str, tuple[float, float]]  # Of each layer, over what was available.
    typical: dict[str, Any]  # Of every variable.

    @classmethod
    def of(cls, plan: Plan, result: dict[str, Any], purpose: str) -> "Terms":
        kind = plan.model["kind"]
        if "formula" not in plan.model:
            raise InputError(f"{purpose} needs a model with a formula, and this run pooled draws from another sampler.")
        text = plan.model["formula"]
        formula = full_formula(text, plan.choices["text_columns"]) if kind == "ssf" else Formula(text, ("grad",))
        choices = Choices(**plan.choices["formula"])
        columns = [_column(name, key, formula, choices) for name, key in result["order"].items()]
        layers = [each["layers"] for each in result["details"].values()]
        ranges = {
            name: (min(each[name]["min"] for each in layers), max(each[name]["max"] for each in layers))
            for name in layers[0]
        }
        own = [
            {name: each["typical"] for name, each in details["layers"].items()} | details.get("held", {})
            for details in result["details"].values()
        ]
        typical = {name: sorted(each[name] for each in own)[len(own) // 2] for name in own[0]}
        typical |= {label: base for label, base in choices.bases.items() if label in typical}
        return cls(kind, formula, choices, columns, ranges, typical | ({PERSISTENCE: 0.0} if kind == "ctds" else {}))

    @property
    def is_habitat(self) -> np.ndarray:
        """The columns that involve a layer at the cell itself."""
        return np.array([any(uses_at_end(f.node, self.ranges) for f in column.factors) for column in self.columns])

    @property
    def has_response(self) -> bool:
        """Whether any layer acts at the cell itself, and not only in grad() or start()."""
        plain = (
            f for f in self.formula.factors if not self.formula.calls("grad", f) and not self.formula.calls("start", f)
        )
        return any(self.ranges.keys() & set(factor.variables) for factor in plain)

    def levels(self, label: str) -> list[Level]:
        """The classes that the run knows."""
        met = {
            p for c in self.columns for f, p in zip(c.factors, c.parts, strict=True) if f.is_class and f.label == label
        }
        return sorted({self.choices.bases[label], *(each for each in met if each is not None)})

    def scope(self, conditions: Conditions, neighbour: Conditions | None = None) -> Scope:
        """What is not given is typical. A step starts in typical conditions, unless "start(NAME)" says otherwise."""
        known = [*self.typical, *(f"start({name})" for name in self.typical if self.formula.calls("start"))]
        for name in conditions.keys() - set(known):
            raise InputError(f"The formula has no variable {name!r}. {choices_hint(name, known)}")
        given = {name: self._typed(name, value) for name, value in conditions.items()}
        if self.kind == "ssf" and ("step" in given) != ("log_step" in given):  # One length has both.
            given |= {"log_step": np.log(given["step"])} if "step" in given else {"step": np.exp(given["log_step"])}
        here = Scope(self.typical | given)
        there = Scope({**here.values, **(neighbour or {})})
        start = Scope({name: given.get(f"start({name})", value) for name, value in self.typical.items()})
        return Scope(
            here.values, {"grad": lambda inner: inner(there) - inner(here), "start": lambda inner: inner(start)}
        )

    def _typed(self, name: str, value: Any) -> np.ndarray:
        is_text = isinstance(
            self.typical[name.removeprefix("start(").removesuffix(")") if name not in self.typical else name], str
        )
        try:
            return np.asarray(value, dtype=str if is_text else float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is {value!r}. Give a number.") from error

    def matrix(self, scope: Scope, shape: tuple[int, ...] = ()) -> np.ndarray:
        return self.formula.matrix(scope, self.columns, self.choices, shape or (1,)).reshape(len(self.columns), *shape)

    def unknown_classes(self, scope: Scope) -> Any:
        """Where a class occurs that the run never met. Its columns would all be zero, as if it were the base."""
        unknown: Any = np.False_
        for label, values in self.formula.class_values(scope, self.choices).items():
            unknown = unknown | ~np.isin(values, self.levels(label))
        return unknown

    def require_known_classes(self, scope: Scope) -> None:
        if np.any(self.unknown_classes(scope)):
            known = "; ".join(
                f"{label}: {listing(map(level_text, self.levels(label)), 30)}" for label in self.formula.classes
            )
            raise InputError(f"A class was given that no animal met. The run knows these: {known}.")

    def out_of_range(self, conditions: Conditions) -> dict[str, Any]:
        return {
            name: (np.asarray(conditions[name], dtype=float) < low) | (np.asarray(conditions[name], dtype=float) > high)
            for name, (low, high) in self.ranges.items()
            if name in conditions
        }


def _column(name: str, key: list[Any], formula: Formula, choices: Choices) -> Column:
    index, *parts = key
    if index < 0:
        return INTERCEPT
    factors = formula.terms[index]
    return Column(
        name, factors, tuple(parts.pop(0) if f.is_class or f.label in choices.widths else None for f in factors), index
    )
