"""Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

The numbers are ArviZ's, and a test holds them to that. They are computed here for all quantities at once, since
stage two checks thousands in each round and ArviZ takes over a second to import.
"""

import functools
from statistics import NormalDist

import numpy as np

from .arrays import Floats
from .spare_threads import side_by_side

BLOCK_VALUES = 1 << 16  # Draws handled at once; this many stay in the processor's cache.


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk effective size and R-hat of an array shaped (chain, draw, ...). Both are NaN for a constant."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    step = max(1, BLOCK_VALUES // (chains * length))
    blocks = (np.moveaxis(flat[:, :, start : start + step], 2, 0) for start in range(0, flat.shape[2], step))
    size, r_hat = np.hstack([np.empty((2, 0)), *side_by_side(_diagnose_block, blocks)])
    return size.reshape(draws.shape[2:]), r_hat.reshape(draws.shape[2:])


def _diagnose_block(block: Floats) -> Floats:
    """`block` is quantities by chains by draws."""
    count, chains, half = *block.shape[:2], block.shape[2] // 2
    split = np.stack([block[:, :, :half], block[:, :, -half:]], axis=2, out=np.empty((count, chains, 2, half)))
    scores, ordered = _normal_scores(split.reshape(count, 2 * chains, half))
    median = ordered[:, chains * half - 1 : chains * half + 1].mean(axis=1)
    folded, _ = _normal_scores(np.abs(split.reshape(scores.shape) - median[:, None, None]))
    with np.errstate(divide="ignore", invalid="ignore"):
        within, total = _variances(scores)
        found = _effective_size(scores, within, total), np.fmax(_r_hat(within, total), _r_hat(*_variances(folded)))
    return np.where(ordered[:, -1] > ordered[:, 0], found, np.nan)


@functools.lru_cache(maxsize=4)
def _scores_by_half_rank(count: int) -> Floats:
    shares = (np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def _normal_scores(draws: Floats) -> tuple[Floats, Floats]:
    """Normal quantiles of the ranks over all chains, where ties share their mean rank; and the sorted draws."""
    count = draws[0].size
    order = np.argsort(draws.reshape(-1, count), axis=1) + count * np.arange(len(draws))[:, None]
    ordered = draws.take(order)
    begins = np.ones(ordered.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=begins[:, 1:])
    first = np.flatnonzero(begins)
    ties = np.diff(first, append=begins.size)
    twice_the_rank = 2 * (first - first // count * count) + ties - 1
    scores = np.empty(draws.size)
    scores[order.ravel()] = np.repeat(_scores_by_half_rank(count).take(twice_the_rank), ties)
    return scores.reshape(draws.shape), ordered


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """W, the mean variance within a chain, and var+ = W (n - 1) / n + the variance of the chains' means."""
    length, means = draws.shape[2], draws.mean(axis=2)
    within = np.maximum(np.vecdot(draws, draws) - length * np.square(means), 0).mean(axis=1) / (length - 1)
    return within, within * (1 - 1 / length) + means.var(axis=1, ddof=1)


def _r_hat(within: Floats, total: Floats) -> Floats:
    return np.sqrt(total / within)


def _effective_size(draws: Floats, within: Floats, total: Floats) -> Floats:
    """N / (-1 + 2 sum of autocorrelations), summed in pairs while those are positive and falling (Geyer 1992)."""
    _, chains, length = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft((spectrum * spectrum.conj()).real.mean(axis=1))[:, :length] / length
    rho = 1 - (within[:, None] - autocovariance) / total[:, None]
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max(1, (length - 1) // 2)].reshape(len(rho), -1, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    next_even = np.take_along_axis(rho, 2 * counted.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) + np.maximum(next_even, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
