"""The design of `--by`: predictors of the coefficients, from traits of the animals or of their periods."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.inference.nesting import Nesting, averaged
from dmove.inference.stage_two.hierarchy import Predictors
from dmove.tables.table import as_numbers

from .columns import Choices, Column, level_text, require_finite
from .expressions import Scope
from .formula import Formula

Traits = Mapping[str, Mapping[str, str]]  # From a trait's name to each unit's value, as text.


def availability_calls(by: str | None) -> tuple[str, dict[str, str]]:
    """The formula with each available(...) turned into the name of a trait, and the argument of each by that name."""
    text, calls, depth, start, done = "", {}, 0, 0, 0
    for token in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])available\s*\(|[()]""", by := by or ""):
        if not depth and token[0].startswith("available"):
            text, depth, start = text + by[done : token.start()], 1, token.end()
        elif depth and token[0][-1] in "()" and not (depth := depth + (1 if token[0][-1] == "(" else -1)):
            argument = " ".join(by[start : token.start()].split())
            calls[name := f"available({argument.replace('`', '')})"] = argument
            text, done = f"{text}`{name}`", token.end()
    if depth or "" in calls.values():
        raise InputError(f"--by {by!r} cannot be read. Write it like available(forest).")
    return text + by[done:], calls


@dataclass(frozen=True)
class TraitDesign:
    formula: Formula
    choices: Choices
    columns: list[Column]
    values: dict[str, np.ndarray]  # Of each trait that the formula names, by unit.

    @classmethod
    def of(cls, by: str, traits: Traits, units: Sequence[str], varying: Mapping[str, str] = {}) -> Self:
        """`varying` holds the tracks' columns that are no traits, each with a unit in which it varies."""
        text = availability_calls(by)[0]
        values = _trait_values(Formula(text), traits, units, varying)
        formula = Formula(text, text_variables=[name for name, each in values.items() if each.dtype.kind == "U"])
        scope = Scope(values)
        levels = formula.levels([scope], Choices())
        # The first class is the base, as in R, so that it does not depend on which animals are in.
        first = Choices({label: each[0] for label, each in levels.items()})
        choices = formula.learn(scope, np.arange(len(units)), first)
        for label, base in choices.bases.items():
            if base not in levels[label] or len(levels[label]) < 2:
                known = listing(map(level_text, levels[label]))
                raise InputError(
                    f"--by: {label} needs its base and one more class among the animals, but has only: {known}."
                )
        return cls(formula, choices, formula.columns(levels, choices), values)

    def matrix(self, as_if: Mapping[str, Any] = {}) -> np.ndarray:
        """Units by predictors. `as_if` gives some traits one value for all units."""
        shape = next(iter(self.values.values())).shape
        scope = Scope(self.values | {name: np.full(shape, value) for name, value in as_if.items()})
        matrix = self.formula.matrix(scope, self.columns, self.choices, shape)
        require_finite(matrix, self.columns, "for some animals")
        return matrix.T

    def predictors(self, nesting: Nesting) -> Predictors:
        matrix = self.matrix()
        names = tuple(re.sub(r"`(available\([^`]*)`", r"\1", column.name) for column in self.columns)
        _check_design(matrix, names, nesting)
        groups = {
            f"{label}[{level_text(level)}]": nesting.share @ self.matrix({label: level})
            for label in set(self.formula.class_variables) & set(self.values)
            for level in np.unique(self.values[label]).tolist()
        }
        numeric = tuple(not column.is_indicator for column in self.columns)
        return Predictors(matrix, names, numeric, dict(sorted(groups.items())))


def _trait_values(
    formula: Formula, traits: Traits, animals: Sequence[str], varying: Mapping[str, str]
) -> dict[str, np.ndarray]:
    for name in formula.variables:
        if name in varying and name not in traits:
            raise InputError(
                f"--by: {name} varies within the animal {varying[name]}. Give one value each with --animals, or "
                f"fit its periods apart with --split {name}."
            )
    if not traits or not formula.terms:
        raise InputError(
            f"--by {formula.text!r} names no known trait of the animals. Give a table of them with --animals."
        )
    for name in formula.derived.keys() - traits.keys():
        raise InputError(f"--by takes traits of the animals, and {name} is a layer. Put it in --formula.")
    formula.require(traits, "trait")
    values = {}
    for name in formula.variables:
        text = pd.Series([traits[name].get(animal, "") for animal in animals], index=animals, dtype=object)
        if (text == "").any():
            raise InputError(
                f"--by: {name} is missing for {listing(text.index[text == ''])}. Fill it in, or --exclude them."
            )
        numbers, unreadable = as_numbers(text)
        if 0 < len(unreadable) < len(text) / 2 and name not in formula.class_variables:
            raise InputError(
                f"--by: {name} is a number for most animals, but {unreadable.iloc[0]!r} for {unreadable.index[0]}. "
                f"Correct that, or write C({name})."
            )
        values[name] = text.to_numpy().astype(str) if len(unreadable) else numbers.to_numpy()
        spellings = {each.lower() for each in text}
        if len(unreadable) and len(spellings) < text.nunique():
            warn(
                f"--by: classes of {name} differ only in letter case ({listing(sorted(set(text)))}), and count as "
                "different."
            )
    return values


def _check_design(matrix: np.ndarray, names: Sequence[str], nesting: Nesting) -> None:
    # A mean of what was available can differ by rounding alone.
    least = 1e-9 * np.abs(matrix).max(axis=0)
    if (constant := np.ptp(matrix, axis=0) <= least).any():
        raise InputError(f"--by: {listing(np.array(names)[constant])} is the same for every animal. Leave it out.")
    of_animals = (np.abs(matrix - averaged(matrix, nesting.animal)[nesting.animal]) <= least).all(axis=0).sum()
    for count, members, what in [(of_animals, nesting.animals, "animals"), (len(names), len(matrix), "periods")]:
        if count and members < count + 2:
            raise InputError(
                f"--by has {count} predictors, which takes {count + 2} {what} or more; there are {members}."
            )
    spread, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(matrix.T)))
    if spread[0] < 1e-10:
        involved = [name for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 1e-3]
        raise InputError(f"--by: {listing(involved)} are collinear among these animals. Leave one out.")
