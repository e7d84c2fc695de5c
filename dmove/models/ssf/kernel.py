"""A step-selection function's movement kernel in the user's terms.

Without habitat, length has the density l^(shape - 1) exp(-l / scale), so shape = 1 + b[log_step] and
scale = -1 / b[step]. Where movement interacts with something, the coefficients are those at that thing's mean.
"""

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dmove.inference.diagnostics import diagnose
from dmove.inference.summaries import STATISTICS, describe

from .record import SsfDetails
from .terms import MOVEMENT, full_formula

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
    posterior: dict[str, np.ndarray], summary: pd.DataFrame, details: Mapping[str, SsfDetails], steps: list[int]
) -> pd.DataFrame:
    terms = list(posterior["term"])
    slopes = np.array(
        [[[each.kernel[name].get(term, 0) for term in terms] for name in MOVEMENT] for each in details.values()]
    )
    sources = [(animal, posterior["beta"][:, :, n], slopes[n]) for n, animal in enumerate(details)]
    if "mu" in posterior:
        sources.insert(0, ("", posterior["mu"], np.average(slopes, axis=0, weights=steps)))
    # The coefficients' effective sizes allow for stage one's finite pools, so they cap those of these derived rows.
    own = summary[summary["parameter"].isin(["mu", "beta"]) & summary["term"].isin(MOVEMENT)]
    most = own.groupby("animal")["ess_bulk"].max()
    rows = []
    for animal, draws, slope in sources:
        step, log_step, cos_turn = np.moveaxis(draws @ slope.T, -1, 0)
        shape, scale = 1 + log_step, -1 / step
        proper = (shape > 0) & (scale > 0)
        for name, values in zip(NAMES, (shape * scale, shape, scale, cos_turn), strict=True):
            valid = proper | (name == NAMES[3])
            size, r_hat = diagnose(np.where(valid, values, np.finfo(float).max / 4))
            described = describe(values[valid][None]) if valid.mean() > 0.5 else np.full(len(STATISTICS) - 2, np.nan)
            statistics = [*described, min(float(size), most[animal]), float(r_hat)]
            rows.append([KERNEL, animal, name, *statistics, "" if valid.mean() > 0.99 else IMPROPER])
    return pd.DataFrame(rows, columns=summary.columns)
