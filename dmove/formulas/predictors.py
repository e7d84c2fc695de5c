"""The design matrix of `--by`: predictors of the coefficients, from traits of the animals or of their periods."""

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

from .columns import Column, DesignInfo, level_text, require_finite
from .expressions import Scope
from .formula import Formula

Traits = Mapping[str, Mapping[str, str]]  # From a trait's name to each unit's value, as text.

# Something quoted (which is to be skipped), the start of a call of available(), or a bracket.
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])available\s*\(|[()]""")
ROUNDING_ERROR = 1e-9  # As a share of a predictor's size. A mean of what was available can differ by rounding alone.
MIN_EIGENVALUE = 1e-10  # Of the predictors' correlation matrix. Below it they are collinear.


def availability_calls(by: str | None) -> tuple[str, dict[str, str]]:
    """Return the formula with each available(...) made the name of a trait, and the argument of each by that name."""
    by = by or ""
    rewritten = ""
    arguments = {}
    depth = 0  # Of brackets, within a call of available().
    argument_start = 0
    copied_up_to = 0
    for token in _TOKEN.finditer(by):
        if depth == 0:
            if token[0].startswith("available"):
                rewritten += by[copied_up_to : token.start()]
                argument_start = token.end()
                depth = 1
            continue
        if token[0].endswith("("):
            depth += 1
        elif token[0] == ")":
            depth -= 1
        if depth == 0:
            argument = " ".join(by[argument_start : token.start()].split())
            name = f"available({argument.replace('`', '')})"
            arguments[name] = argument
            rewritten += f"`{name}`"
            copied_up_to = token.end()
    if depth or "" in arguments.values():
        raise InputError(f"--by {by!r} cannot be read. Write it like available(forest).", code="unreadable-formula")
    return rewritten + by[copied_up_to:], arguments


@dataclass(frozen=True)
class TraitDesign:
    """The formula of `--by`, with the units' values of the traits that it names."""

    formula: Formula
    design_info: DesignInfo
    columns: list[Column]
    values: dict[str, np.ndarray]  # Of each trait, by unit.

    @classmethod
    def of(cls, by: str, traits: Traits, units: Sequence[str], varying: Mapping[str, str] = {}) -> Self:
        """Return the design for some units.

        `varying` holds the tracks' columns that are no traits, each with a unit in which it varies.
        """
        text, _ = availability_calls(by)
        untyped = Formula(text)
        _check_traits_exist(untyped, traits, varying)
        values = {}
        for name in untyped.variables:
            values[name] = _trait_values(name, traits[name], units, name in untyped.class_variables)
        text_traits = [name for name in values if values[name].dtype.kind == "U"]
        formula = Formula(text, text_variables=text_traits)

        scope = Scope(values)
        levels = formula.levels([scope], DesignInfo())
        # The first class is the base, as in R, so that it does not depend on which animals are in.
        first_classes = DesignInfo(bases={label: classes[0] for label, classes in levels.items()})
        design_info = formula.learn_design_info(scope, np.arange(len(units)), first_classes)
        for label, base in design_info.bases.items():
            if base not in levels[label] or len(levels[label]) < 2:
                classes = listing(map(level_text, levels[label]))
                raise InputError(
                    f"--by: {label} needs its base and one more class among the animals, but has only: {classes}.",
                    code="trait-lacks-classes",
                )
        return cls(formula, design_info, formula.columns(levels, design_info), values)

    def matrix(self, as_if: Mapping[str, Any] = {}) -> np.ndarray:
        """Return the design matrix, as units by predictors. `as_if` gives some traits one value for all units."""
        shape = next(iter(self.values.values())).shape
        overridden = {name: np.full(shape, value) for name, value in as_if.items()}
        scope = Scope(self.values | overridden)
        matrix = self.formula.matrix(scope, self.columns, self.design_info, shape)
        require_finite(matrix, self.columns, "for some animals")
        return matrix.T

    def predictors(self, nesting: Nesting) -> Predictors:
        """Return the predictors as stage two takes them, and refuse those whose effects cannot be estimated."""
        matrix = self.matrix()
        names = tuple(_without_added_backticks(column.name) for column in self.columns)
        _check_estimable(matrix, names, nesting)

        # For each class of a trait, the mean row of predictors if all units were in that class.
        class_means = {}
        for trait in set(self.formula.class_variables) & set(self.values):
            for level in np.unique(self.values[trait]).tolist():
                class_means[f"{trait}[{level_text(level)}]"] = nesting.share @ self.matrix({trait: level})
        is_numeric = tuple(not column.is_indicator for column in self.columns)
        return Predictors(matrix, names, is_numeric, dict(sorted(class_means.items())))


def _without_added_backticks(name: str) -> str:
    return re.sub(r"`(available\([^`]*)`", r"\1", name)


def _check_traits_exist(formula: Formula, traits: Traits, varying: Mapping[str, str]) -> None:
    for name in formula.variables:
        if name in varying and name not in traits:
            raise InputError(
                f"--by: {name} varies within the animal {varying[name]}. Give one value each with --animals, or "
                f"fit its periods apart with `--split {name}`.",
                code="trait-varies-within-animal",
            )
    if not traits or not formula.terms:
        raise InputError(
            f"--by {formula.text!r} names no known trait of the animals. Give a table of them with --animals.",
            code="unknown-trait",
        )
    for name in formula.derived:
        if name not in traits:
            raise InputError(
                f"--by takes traits of the animals, and {name} is a layer. Put it in --formula.", code="layer-as-trait"
            )
    formula.require_variables(traits, "trait")


def _trait_values(name: str, by_unit: Mapping[str, str], units: Sequence[str], is_class: bool) -> np.ndarray:
    """Return a trait's value for each unit: as numbers if all are numbers, and else as text."""
    texts = pd.Series([by_unit.get(unit, "") for unit in units], index=units, dtype=object)
    is_missing = texts == ""
    if is_missing.any():
        raise InputError(
            f"--by: {name} is missing for {listing(texts.index[is_missing])}. Fill it in, or --exclude them.",
            code="trait-missing",
        )
    numbers, not_numbers = as_numbers(texts)
    if not len(not_numbers):
        return numbers.to_numpy()
    if len(not_numbers) < len(texts) / 2 and not is_class:
        raise InputError(
            f"--by: {name} is a number for most animals, but {not_numbers.iloc[0]!r} for {not_numbers.index[0]}. "
            f"Correct that, or write C({name}).",
            code="trait-not-a-number",
        )
    if len({text.lower() for text in texts}) < texts.nunique():
        warn(
            f"--by: classes of {name} differ only in letter case ({listing(sorted(set(texts)))}), and count as "
            "different.",
            code="classes-differ-in-case",
        )
    return texts.to_numpy().astype(str)


def _check_estimable(matrix: np.ndarray, names: Sequence[str], nesting: Nesting) -> None:
    """Refuse predictors that are constant, too many or collinear. `matrix` is units by predictors."""
    tolerance = ROUNDING_ERROR * np.abs(matrix).max(axis=0)
    is_constant = np.ptp(matrix, axis=0) <= tolerance
    if is_constant.any():
        raise InputError(
            f"--by: {listing(np.array(names)[is_constant])} is the same for every animal. Leave it out.",
            code="constant-predictor",
        )

    animal_means = averaged(matrix, nesting.animal)[nesting.animal]
    is_constant_within_animals = (np.abs(matrix - animal_means) <= tolerance).all(axis=0)
    _check_enough(is_constant_within_animals.sum(), nesting.animals, "animals")
    _check_enough(len(names), len(matrix), "periods")

    eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(matrix.T)))
    if eigenvalues[0] < MIN_EIGENVALUE:
        involved = np.array(names)[np.abs(eigenvectors[:, 0]) > 1e-3]
        raise InputError(
            f"--by: {listing(involved)} are collinear among these animals. Leave one out.", code="collinear-predictors"
        )


def _check_enough(predictor_count: int, member_count: int, members: str) -> None:
    needed = predictor_count + 2
    if predictor_count and member_count < needed:
        raise InputError(
            f"--by has {predictor_count} predictors, which takes {needed} {members} or more; there are {member_count}.",
            code="too-many-predictors",
        )
