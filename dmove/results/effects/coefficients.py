"""The coefficients that a run expects if traits of `--by` had other values, such as one season or more forest.

The mean of unit u's coefficients is linear in its row z_u of the traits' design matrix, with the matrix of effects G
(predictors by terms). Setting some traits to given values turns z_u into z_u*, and leaves the other traits as the unit
has them. Animal i's coefficients b_i and the population mean mu then become

    b_i* = b_i + d_i G,    where d_i is the mean of z_u* - z_u over the units of animal i,
    mu*  = mu + (the mean of d_i over animals) G.
"""

from collections.abc import Collection, Mapping

import numpy as np

from dmove.common.errors import InputError, choices_hint
from dmove.common.notices import warn
from dmove.formulas.columns import level_text
from dmove.inference.nesting import averaged
from dmove.models.fitted.terms import Conditions, typed_conditions
from dmove.results.names import matching_name
from dmove.runs.finished import FinishedRun


def trait_names(run: FinishedRun) -> Collection[str]:
    """Return the names of the traits in `--by`."""
    design = run.members.design
    return design.values.keys() if design else ()


def with_trait_spelling(run: FinishedRun, conditions: Conditions) -> Conditions:
    """Return the conditions with each trait named as `--by` has it, whatever spaces were typed."""
    traits = trait_names(run)
    return {matching_name(name, traits) or name: value for name, value in conditions.items()}


def trait_conditions(run: FinishedRun, conditions: Conditions) -> Conditions:
    """Return the conditions that set a trait of `--by`, each as text or as a number according to its trait.

    A class that no animal has is refused, and a number outside the animals' range gets a warning.
    """
    design = run.members.design
    if design is None:
        return {}
    traits = {}
    for name, observed in design.values.items():
        if name not in conditions:
            continue
        typed = typed_conditions({name: conditions[name]}, {name: observed[0].item()})
        value = typed[name].item()
        if name in design.formula.class_variables:
            _require_observed_class(name, value, observed)
        elif not observed.min() <= value <= observed.max():
            warn(
                f"The study's {name} is from {observed.min():.4g} to {observed.max():.4g}, so {value:g} extrapolates.",
                code="extrapolation",
            )
        traits[name] = value
    return traits


def _require_observed_class(name: str, value: str | float, observed: np.ndarray) -> None:
    if value in observed:
        return
    classes = [level_text(level) for level in np.unique(observed).tolist()]
    hint = choices_hint(level_text(value), classes)
    raise InputError(f"No animal has {name} = {level_text(value)}. {hint}", code="unknown-trait-class")


def formula_conditions(run: FinishedRun, conditions: Conditions) -> Conditions:
    """Return the conditions that are for the model's formula, which are all but those that only set a trait.

    A name such as `season` can be both a trait and a variable of the formula. An unknown name is kept, so that the
    formula refuses it.
    """
    traits = trait_names(run)
    variables = run.habitat_model("This").terms.typical
    return {name: value for name, value in conditions.items() if name in variables or name not in traits}


def population_mean(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the draws of mu, or of the only animal's coefficients, as chains by draws by terms."""
    return draws["mu"] if "mu" in draws else draws["beta"][:, :, 0]


def mean_at_traits(run: FinishedRun, draws: Mapping[str, np.ndarray], traits: Conditions) -> np.ndarray:
    """Return the draws of mu*, as chains by draws by terms. With one animal, these are its coefficients b*."""
    mean_shift = _predictor_shifts(run, traits).mean(axis=0)
    return population_mean(draws) + mean_shift @ draws["effect"]


def shifts_at_traits(run: FinishedRun, draws: Mapping[str, np.ndarray], traits: Conditions) -> np.ndarray:
    """Return the draws of b_i* - b_i = d_i G, as chains by draws by animals by terms."""
    return _predictor_shifts(run, traits) @ draws["effect"]


def _predictor_shifts(run: FinishedRun, traits: Conditions) -> np.ndarray:
    """Return d, as animals by predictors."""
    members = run.members
    assert members.design is not None
    unit_shifts = members.design.matrix(traits) - members.predictors.values
    return averaged(unit_shifts, members.nesting.animal)
