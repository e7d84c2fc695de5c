"""The records of a formula's terms, which are worked out from its text and its design info alone."""

import math
from collections.abc import Collection

from dmove.common.term_records import TermRecord, TermRole
from dmove.formulas.columns import Column
from dmove.formulas.polynomials import Polynomial
from dmove.formulas.symbolic import Expander

from .terms import Terms


def describe_terms(terms: Terms, movement_variables: Collection[str]) -> list[TermRecord]:
    """Return a record for each of a run's columns. `movement_variables` are the model's own, such as log_step."""
    zero_or_one = dict.fromkeys(_zero_or_one_variables(terms), (0.0, 1.0))
    expander = Expander(terms.formula, terms.design_info, zero_or_one)
    records = []
    for column in terms.columns:
        polynomial = expander.column(column)
        core, scale, shift = polynomial.affine_form()
        record = TermRecord(
            name=column.name,
            role=_role(column, terms, movement_variables),
            variables=column.variables,
            factors=column.factor_records,
            parent=":".join(factor.label for factor in column.factors) or column.name,
            canonical=str(core),
            scale=scale,
            shift=shift,
            complement=_complement(column, terms, expander),
            cuts=_cuts(polynomial),
        )
        records.append(record)
    return records


def _zero_or_one_variables(terms: Terms) -> list[str]:
    """Return the variables that make a factor an indicator by holding only zeros and ones."""
    names: list[str] = []
    for factor in terms.formula.factors:
        if factor.label in terms.design_info.indicators and not factor.says_yes_or_no and len(factor.variables) == 1:
            names += factor.variables
    return names


def _role(column: Column, terms: Terms, movement_variables: Collection[str]) -> TermRole:
    if not column.factors:
        return TermRole.INTERCEPT
    if terms.involves_habitat(column):
        is_of_layers_alone = all(name in terms.ranges for name in column.variables)
        return TermRole.HABITAT if is_of_layers_alone else TermRole.HABITAT_MODIFIER
    is_of_movement_alone = all(name in movement_variables for name in column.variables)
    return TermRole.MOVEMENT if is_of_movement_alone else TermRole.MOVEMENT_MODIFIER


def _complement(column: Column, terms: Terms, expander: Expander) -> str | None:
    """Return the canonical form of the other class's indicator, if a column is one of only two classes."""
    if len(column.factors) != 1 or not column.factors[0].is_class:
        return None
    (factor,) = column.factors
    others = [level for level in terms.levels(factor.label) if level != column.parts[0]]
    if len(others) != 1:
        return None
    return str(expander.factor(factor, others[0]).affine_form().core)


def _cuts(polynomial: Polynomial) -> dict[str, list[float]]:
    """Return the values just above which a polynomial changes, for each variable that it only compares with numbers."""
    cuts = {}
    for variable in polynomial.variables:
        atoms = [atom for atom in polynomial.atoms if variable in atom.variables]
        if not all(atom.quantity == variable and atom.test in (">", ">=") for atom in atoms):
            continue
        values = set()
        for atom in atoms:
            threshold = float(atom.value)
            values.add(threshold if atom.test == ">" else math.nextafter(threshold, -math.inf))
        cuts[variable] = sorted(values)
    return cuts
