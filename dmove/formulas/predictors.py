"""The design of `--by`: animal-level predictors of the coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.inference.stage_two.hierarchy import Predictors
from dmove.tables.table import as_numbers

from .columns import Choices, level_text, require_finite
from .expressions import Scope
from .formula import Formula

Traits = Mapping[str, Mapping[str, str]]  # From a trait's name to each animal's value, as text.


def build_predictors(
    by: str | None, traits: Traits, animals: Sequence[str], varying: Mapping[str, str] = {}
) -> Predictors:
    """`varying` holds the tracks' columns that are no traits, each with an animal in which it varies."""
    if not by:
        return Predictors(np.zeros((len(animals), 0)))
    values = _trait_values(Formula(by), traits, animals, varying)
    formula = Formula(by, text_variables=[name for name, each in values.items() if each.dtype.kind == "U"])
    scope = Scope(values)
    levels = formula.levels([scope], Choices())
    # The first class is the base, as in R, so that it does not depend on which animals are in.
    choices = formula.learn(scope, np.arange(len(animals)), Choices({label: each[0] for label, each in levels.items()}))
    for label, base in choices.bases.items():
        if base not in levels[label] or len(levels[label]) < 2:
            known = listing(map(level_text, levels[label]))
            raise InputError(
                f"--by: {label} needs its base and one more class among the animals, but has only: {known}."
            )
    columns = formula.columns(levels, choices)
    matrix = formula.matrix(scope, columns, choices, (len(animals),))
    require_finite(matrix, columns, "for some animals")
    _check_design(matrix, [column.name for column in columns])

    groups = {}
    for label in set(formula.class_variables) & set(values):
        for level in levels[label]:
            # The study's animals, as if all were of this class.
            as_if = Scope({**values, label: np.full(len(animals), level)})
            groups[f"{label}[{level_text(level)}]"] = formula.matrix(as_if, columns, choices, (len(animals),)).mean(
                axis=1
            )
    names, numeric = (tuple(column.name for column in columns), tuple(not column.is_indicator for column in columns))
    return Predictors(matrix.T, names, numeric, dict(sorted(groups.items())))


def _trait_values(
    formula: Formula, traits: Traits, animals: Sequence[str], varying: Mapping[str, str]
) -> dict[str, np.ndarray]:
    for name in formula.variables:
        if name in varying and name not in traits:
            raise InputError(
                f"--by: {name} varies within the animal {varying[name]}. Give one value each with --animals."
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


def _check_design(matrix: np.ndarray, names: list[str]) -> None:
    animals = matrix.shape[1]
    if constant := [name for name, row in zip(names, matrix, strict=True) if np.ptp(row) == 0]:
        raise InputError(f"--by: {listing(constant)} is the same for every animal. Leave it out.")
    if animals < len(names) + 2:
        raise InputError(
            f"--by has {len(names)} predictors, which takes {len(names) + 2} animals or more; there are {animals}."
        )
    spread, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(matrix)))
    if spread[0] < 1e-10:
        involved = [name for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 1e-3]
        raise InputError(f"--by: {listing(involved)} are collinear among these animals. Leave one out.")
