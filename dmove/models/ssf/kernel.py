"""A step-selection function's movement kernel in the user's terms.

Without habitat, length has the density l^(shape - 1) exp(-l / scale), so shape = 1 + b[log_step] and
scale = -1 / b[step]. Where movement interacts with something, the coefficients are those at that thing's mean.
"""

import ast
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dmove.inference.diagnostics import diagnose
from dmove.inference.summaries import STATISTICS, describe

from .record import SsfDetails
from .terms import MOVEMENT, full_formula
from .timing import Timing, of_kind

KERNEL, MEAN_STEP = "kernel", "mean step (km)"
NAMES = (MEAN_STEP, "gamma shape", "gamma scale (km)", "turn concentration")
IMPROPER = "no gamma in some draws"


def has_gamma_kernel(formula: str) -> bool:
    """False if a term bends a movement term, as I(step**2) or step:cos_turn does."""
    for term in full_formula(formula).terms:
        moving = [factor for factor in term if set(factor.variables) & set(MOVEMENT)]
        if len(moving) > 1 or any(factor.is_class or not isinstance(factor.node, ast.Name) for factor in moving):
            return False
    return True


def kernel_rows(
    posterior: dict[str, np.ndarray],
    summary: pd.DataFrame,
    details: Mapping[str, SsfDetails],
    units: pd.DataFrame,
    timing: Timing,
) -> pd.DataFrame:
    """Where an animal has periods, its slopes are their mean over its steps, as the population's are."""
    terms, rows = list(posterior["term"]), []
    # The coefficients' effective sizes allow for stage one's finite pools, so they cap those of these derived rows.
    moving = summary["term"].str.split(":").str[0].isin(MOVEMENT)
    most = summary[summary["parameter"].isin(["mu", "beta"]) & moving].groupby("animal")["ess_bulk"].max()
    for label in timing.kinds:
        names = [of_kind(name, label) for name in MOVEMENT]
        slopes = {
            unit: np.array([[each.kernel[name].get(term, 0) for term in terms] for name in names])
            for unit, each in details.items()
            if names[0] in each.kernel
        }
        having = units.loc[list(slopes)]
        sources = [("", posterior["mu"], having)] if "mu" in posterior and slopes else []
        sources += [
            (animal, posterior["beta"][:, :, list(posterior["animal"]).index(animal)], own)
            for animal, own in having.groupby("animal", sort=False)
        ]
        for animal, draws, own in sources:
            slope = np.average([slopes[unit] for unit in own.index], axis=0, weights=own["steps"])
            described = _described(draws @ slope.T, most.get(animal, np.inf))
            rows += [[KERNEL, animal, of_kind(name, label), *each] for name, each in zip(NAMES, described, strict=True)]
    return pd.DataFrame(rows, columns=["parameter", "animal", "term", *STATISTICS, "flag"])


def _described(coefficients: np.ndarray, most_size: float) -> Iterator[list[float | str]]:
    step, log_step, cos_turn = np.moveaxis(coefficients, -1, 0)
    shape, scale = 1 + log_step, -1 / step
    proper = (shape > 0) & (scale > 0)
    for name, values in zip(NAMES, (shape * scale, shape, scale, cos_turn), strict=True):
        valid = proper | (name == NAMES[3])
        size, r_hat = diagnose(np.where(valid, values, np.finfo(float).max / 4))
        described = describe(values[valid][None]) if valid.mean() > 0.5 else np.full(len(STATISTICS) - 2, np.nan)
        yield [*described, min(float(size), most_size), float(r_hat), "" if valid.mean() > 0.99 else IMPROPER]
