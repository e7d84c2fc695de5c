"""The coefficients that a run expects if traits of `--by` had other values, such as one season or more forest."""

from collections.abc import Mapping

import numpy as np

from dmove.common.errors import InputError, choices_hint
from dmove.common.notices import warn
from dmove.formulas.columns import level_text
from dmove.inference.nesting import averaged
from dmove.models.fitted.terms import Conditions, typed_conditions
from dmove.runs.finished import FinishedRun


def respelt(run: FinishedRun, conditions: Conditions) -> Conditions:
    """With each trait named as `--by` has it, whatever its spaces."""
    names = {"".join(name.split()): name for name in (run.members.design.values if run.members.design else ())}
    return {names.get("".join(name.split()), name): value for name, value in conditions.items()}


def traits_among(run: FinishedRun, conditions: Conditions) -> Conditions:
    """Those that name a trait of `--by`, checked."""
    design, found = run.members.design, {}
    for name, own in design.values.items() if design else ():
        if design is None or name not in conditions:
            continue
        found[name] = value = typed_conditions({name: conditions[name]}, {name: own[0].item()})[name].item()
        if name in design.formula.class_variables and value not in own:
            hint = choices_hint(level_text(value), map(level_text, np.unique(own).tolist()))
            raise InputError(f"No animal has {name} = {level_text(value)}. {hint}")
        if name not in design.formula.class_variables and not own.min() <= value <= own.max():
            warn(f"The study's {name} is from {own.min():.4g} to {own.max():.4g}, so {value:g} extrapolates.")
    return found


def changes_given(run: FinishedRun, draws: Mapping[str, np.ndarray], traits: Conditions) -> np.ndarray:
    """In each animal's coefficients, as chains by draws by animals by terms. `draws` has the effects."""
    return _predictor_changes(run, traits) @ draws["effect"]


def mean_given(run: FinishedRun, draws: Mapping[str, np.ndarray], traits: Conditions) -> np.ndarray:
    """The population's mean, or the only animal's coefficients. The other traits stay as the animals have them."""
    mean = draws["mu"] if "mu" in draws else draws["beta"][:, :, 0]
    return mean + _predictor_changes(run, traits).mean(axis=0) @ draws["effect"]


def _predictor_changes(run: FinishedRun, traits: Conditions) -> np.ndarray:
    members = run.members
    assert members.design is not None
    return averaged(members.design.matrix(traits) - members.predictors.values, members.nesting.animal)
