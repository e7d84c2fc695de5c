"""Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

The numbers are ArviZ's, and a test holds them to that. They are computed here for all quantities at once, since
stage two checks thousands in each round and ArviZ takes over a second to import.
"""

import numpy as np
from scipy.special import ndtri

from .arrays import Floats

BLOCK_QUANTITIES = 128


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk effective size and R-hat of an array shaped (chain, draw, ...). Both are NaN for a constant."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    size, r_hat = np.empty(flat.shape[2]), np.empty(flat.shape[2])
    half = length // 2
    for start in range(0, flat.shape[2], BLOCK_QUANTITIES):
        part = slice(start, start + BLOCK_QUANTITIES)
        block = np.moveaxis(flat[:, :, part], 2, 0)
        split = np.concatenate([block[:, :, :half], block[:, :, -half:]], axis=1)
        scores = _normal_scores(split)
        folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        varies = split.max(axis=(1, 2)) > split.min(axis=(1, 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            size[part] = np.where(varies, _effective_size(scores), np.nan)
            r_hat[part] = np.where(varies, np.fmax(_r_hat(scores), _r_hat(folded)), np.nan)
    return size.reshape(draws.shape[2:]), r_hat.reshape(draws.shape[2:])


def _normal_scores(draws: Floats) -> Floats:
    """Normal quantiles of the ranks over all chains; ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    position = np.arange(count)
    differs = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(np.pad(differs, ((0, 0), (1, 0))), position, 0), axis=1)
    ends = np.where(np.pad(differs, ((0, 0), (0, 1))), position, count - 1)
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_half_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """W, the mean variance within a chain, and var+ = W (n - 1) / n + the variance of the chains' means."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / draws.shape[2]) + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective_size(draws: Floats) -> Floats:
    """N / (-1 + 2 sum of autocorrelations), summed in pairs while those are positive and falling (Geyer 1992)."""
    _, chains, length = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.square(np.abs(spectrum)).mean(axis=1))[:, :length] / length
    within, total = _variances(draws)
    rho = 1 - (within[:, None] - autocovariance) / total[:, None]
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max(1, (length - 1) // 2)].reshape(len(rho), -1, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    next_even = np.take_along_axis(rho, 2 * counted.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) + np.maximum(next_even, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
