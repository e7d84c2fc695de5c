"""The scores and curves by which the models judge how well the other animals predict one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

CURVE_COLUMNS = ("term", "x", "observed", "baseline", "low", "high")
BOYCE_BINS = 10


class Prediction(NamedTuple):
    """The predictive distribution of one animal's coefficients, given the other animals.

    Attributes:
        mean: Its mean, (terms,).
        draws: Draws from it, (draws, terms).
    """

    mean: np.ndarray
    draws: np.ndarray


class Scores(NamedTuple):
    """How well one animal was predicted.

    Attributes:
        values: Each score, by its name.
        curves: Calibration curves, with `CURVE_COLUMNS`. `low` and `high` are the 95% band predicted for `observed`.
    """

    values: dict[str, float]
    curves: pd.DataFrame


def quantile_cuts(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return bin edges at the weighted quantiles, without repeats or an empty last bin.

    Each is nudged upwards, so that values equal to an edge fall on one side of it despite rounding.
    """
    quantiles = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    cuts = np.unique(quantiles)
    cuts = cuts[cuts < values.max()]
    if len(cuts) == 0:
        cuts = np.array([values.min()])
    return cuts + 1e-9 * np.ptp(values)


def boyce_index(used_score: np.ndarray, available_score: np.ndarray, share: np.ndarray) -> float:
    """Return the Boyce index, or NaN if all bins are used alike.

    The scores are cut into bins of equal availability, in which each available row counts by its `share`. The index
    is Spearman's correlation between the bins' order and their ratios of use to availability.
    """
    levels = np.arange(1, BOYCE_BINS) / BOYCE_BINS
    cuts = quantile_cuts(available_score, share, levels)
    bin_count = len(cuts) + 1
    used = np.bincount(np.searchsorted(cuts, used_score), minlength=bin_count)
    available = np.bincount(np.searchsorted(cuts, available_score), weights=share, minlength=bin_count)
    is_available = available > 0
    ratios = used[is_available] / available[is_available]
    ranks = pd.Series(ratios).rank().to_numpy()
    if np.ptp(ranks) == 0:
        return np.nan
    return float(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1])
