"""The statistics by which draws are reported."""

import numpy as np

QUANTILES = (2.5, 25, 50, 75, 97.5)
STATISTICS = ("mean", "sd", *(f"q{each}" for each in QUANTILES), "ess_bulk", "r_hat")


def describe(draws: np.ndarray) -> np.ndarray:
    """Mean, SD and quantiles of an array shaped (chain, draw, ...), along a new last axis."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1).T.copy()
    flat.sort(axis=1)
    place = np.array(QUANTILES) / 100 * (flat.shape[1] - 1)
    below = flat[:, place.astype(int)]
    quantiles = below + (place % 1) * (flat[:, place.astype(int) + 1] - below)
    return np.column_stack([flat.mean(axis=1), flat.std(axis=1, ddof=1), quantiles]).reshape(*draws.shape[2:], -1)
