"""What the models' validation shares."""

from typing import NamedTuple

import numpy as np
import pandas as pd

CURVE_COLUMNS = ("term", "x", "observed", "baseline", "low", "high")


class Prediction(NamedTuple):
    """What the other animals say of one animal's coefficients."""

    mean: np.ndarray
    possible: np.ndarray  # draws by terms


class Scores(NamedTuple):
    values: dict[str, float]
    curves: pd.DataFrame  # Has `CURVE_COLUMNS`; `low` and `high` are the 95% band predicted for `observed`.


BINS = 10


def quantile_cuts(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Bin edges at the weighted quantiles, without repeats or an empty last bin.

    Each is nudged upwards, so that values equal to an edge fall on one side of it despite rounding.
    """
    cuts = np.unique(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
    cuts = cuts[cuts < values.max()]
    return (cuts if len(cuts) else np.array([values.min()])) + 1e-9 * np.ptp(values)


def boyce_index(used_score: np.ndarray, available_score: np.ndarray, share: np.ndarray) -> float:
    """Spearman's correlation of used over available with the score, in bins of equal availability."""
    cuts = quantile_cuts(available_score, share, np.arange(1, BINS) / BINS)
    used = np.bincount(np.searchsorted(cuts, used_score), minlength=len(cuts) + 1)
    available = np.bincount(np.searchsorted(cuts, available_score), share, len(cuts) + 1)
    ranks = pd.Series(used[available > 0] / available[available > 0]).rank().to_numpy()
    return float(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) if np.ptp(ranks) else np.nan
