"""A step-selection function's movement kernel, as the parameters of a gamma and a von Mises distribution.

Without habitat, the length l has a density proportional to l^(shape - 1) exp(-l / scale), and the turn v one
proportional to exp(concentration cos v). So

    shape = 1 + b[log_step],    scale = -1 / b[step],    mean step = shape scale,    concentration = b[cos_turn].

Where movement interacts with something, the coefficients are those at that thing's mean.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dmove.formulas.columns import Column
from dmove.inference.diagnostics import diagnose
from dmove.inference.summaries import STATISTICS, describe

from .record import SsfDetails
from .terms import full_formula
from .timing import Timing, with_duration
from .variables import MOVEMENT

KERNEL = "kernel"  # The parameter that these rows have in the summary.
IMPROPER_FLAG = "no gamma in some draws"


def has_gamma_kernel(formula: str) -> bool:
    """Return false if a term bends a movement term, as I(step**2) or step:cos_turn does."""
    for term in full_formula(formula).terms:
        moving = [factor for factor in term if set(factor.variables) & set(MOVEMENT)]
        if len(moving) > 1:
            return False
        if any(factor.is_class or not isinstance(factor.node, ast.Name) for factor in moving):
            return False
    return True


def movement_slopes(details: Mapping[str, SsfDetails], label: str, terms: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the matrix, (3, terms), that turns coefficients into those of step, log_step and cos_turn.

    There is one for each unit that has steps of the duration `label`.
    """
    names = [with_duration(name, label) for name in MOVEMENT]
    slopes = {}
    for unit, stored in details.items():
        if names[0] in stored.kernel:
            slopes[unit] = np.array([[stored.kernel[name].get(term, 0) for term in terms] for name in names])
    return slopes


def kernel_rows(
    posterior: dict[str, np.ndarray],
    summary: pd.DataFrame,
    columns: Sequence[Column],
    details: Mapping[str, SsfDetails],
    units: pd.DataFrame,
    timing: Timing,
) -> pd.DataFrame:
    """Return the summary's rows for the kernel of the population mean and of each animal, for each duration.

    Where an animal has periods, its slopes are their mean over its steps, as the population's are.
    """
    # The coefficients' effective sizes allow for stage one's finite pools, so they cap those of these derived rows.
    movement_terms = [column.name for column in columns if column.factors[0].label in MOVEMENT]
    is_movement = summary["term"].isin(movement_terms)
    is_coefficient = summary["parameter"].isin(["mu", "beta"])
    max_effective_size = summary[is_coefficient & is_movement].groupby("animal")["ess_bulk"].max()

    rows = []
    for label in timing.duration_classes:
        slopes = movement_slopes(details, label, list(posterior["term"]))
        for animal, draws, members in _kernel_owners(posterior, units.loc[list(slopes)]):
            mean_slopes = np.average([slopes[unit] for unit in members.index], axis=0, weights=members["steps"])
            statistics = _kernel_statistics(draws @ mean_slopes.T, max_effective_size.get(animal, np.inf))
            for name, values in statistics.items():
                rows.append([KERNEL, animal, with_duration(name, label), *values])
    return pd.DataFrame(rows, columns=["parameter", "animal", "term", *STATISTICS, "flag"])


def _kernel_owners(
    posterior: dict[str, np.ndarray],
    units: pd.DataFrame,
) -> Iterator[tuple[str, np.ndarray, pd.DataFrame]]:
    """Yield the name, the draws and the units of the population, whose name is "", and then of each animal."""
    if "mu" in posterior and len(units):
        yield "", posterior["mu"], units
    for animal, members in units.groupby("animal", sort=False):
        position = list(posterior["animal"]).index(animal)
        yield animal, posterior["beta"][:, :, position], members


def _kernel_statistics(coefficients: np.ndarray, max_effective_size: float) -> dict[str, list[float | str]]:
    """Return the `STATISTICS` and the flag of each parameter. `coefficients` is (chains, draws, 3)."""
    b_step, b_log_step, b_cos_turn = np.moveaxis(coefficients, -1, 0)
    shape = 1 + b_log_step
    scale = -1 / b_step
    is_gamma = (shape > 0) & (scale > 0)
    return {
        "mean step (km)": _statistics(shape * scale, is_gamma, max_effective_size),
        "gamma shape": _statistics(shape, is_gamma, max_effective_size),
        "gamma scale (km)": _statistics(scale, is_gamma, max_effective_size),
        "turn concentration": _statistics(b_cos_turn, np.ones_like(is_gamma), max_effective_size),
    }


def _statistics(draws: np.ndarray, is_valid: np.ndarray, max_effective_size: float) -> list[float | str]:
    """Return the `STATISTICS` of the valid draws, if most are valid, and a flag unless nearly all are."""
    # For the diagnostics, the draws that are not valid rank above all others.
    effective_size, r_hat = diagnose(np.where(is_valid, draws, np.finfo(float).max / 4))
    valid_share = is_valid.mean()
    description = np.full(len(STATISTICS) - 2, np.nan)
    if valid_share > 0.5:
        description = describe(draws[is_valid][None])
    flag = "" if valid_share > 0.99 else IMPROPER_FLAG
    return [*description, min(float(effective_size), max_effective_size), float(r_hat), flag]
