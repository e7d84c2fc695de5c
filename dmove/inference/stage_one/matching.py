"""Making candidates for a compact form from strata, and choosing among them."""

import numpy as np
from scipy.linalg.lapack import dposv

from dmove.inference.arrays import Floats, Ints

from .strata import LEFT_OUT, Peak, Strata

RIDGE = 1e-10  # Added to a diagonal, so that nearly equal candidates leave it positive definite.
MOST_ROUNDS = 60


def thinned(block: Strata, peak: Peak, guides: Floats, rows: int, copies: int, rng: np.random.Generator) -> Strata:
    """Samples of each stratum's rows, in which every class keeps its exact mass at the mode.

    The strata's weights are fitted afterwards, so a sample need only be like its stratum. Rows are chosen by their
    shares at the `guides` too, since a row that hardly counts at the mode may be what bounds the posterior.
    """
    log_weight = np.maximum(block.log_weight, LEFT_OUT)
    count, width = log_weight.shape
    if rows >= width:
        return Strata(block.values, log_weight)
    share = block.shares(peak.mode)[0]
    importance = share.copy()
    for own in (slice(start, start + 64) for start in range(0, count, 64)):
        at_guides = guides @ block.values[own] + log_weight[own, None]
        at_guides = np.exp((at_guides - at_guides.max(axis=2, keepdims=True)).astype(np.float32).clip(-60))
        importance[own] += ((1 / at_guides.sum(axis=2))[:, None] @ at_guides)[:, 0]
    # Rows are of one kind if they have the same stratum and classes. They are put in the order of their kinds.
    pattern = (rng.random(len(peak.mode)) * peak.moments.indicator) @ block.values
    source, row = np.tile(np.arange(count), copies)[:, None], np.tile(np.argsort(pattern, axis=1), (copies, 1))
    pattern, share, importance, log_weight = (
        each.take(source * width + row) for each in (pattern, share, importance, log_weight)
    )
    begins = np.diff(pattern, prepend=-1) != 0
    kind, starts = np.cumsum(begins).reshape(begins.shape) - 1, np.flatnonzero(begins)
    priority = importance / (1 - rng.random(share.shape))
    is_best = priority == np.maximum.reduceat(priority.ravel(), starts)[kind]
    order = np.argsort(-np.where(is_best, np.inf, priority), axis=1) + width * np.arange(len(kind))[:, None]
    threshold, order = priority.take(order[:, [rows]]), order[:, :rows]

    own_share, importance, log_weight, own_kind = (each.take(order) for each in (share, importance, log_weight, kind))
    sampled = own_share * np.maximum(1, threshold / importance)
    exact = np.add.reduceat(share.ravel(), starts)[own_kind] / np.bincount(own_kind.ravel(), sampled.ravel())[own_kind]
    return Strata(
        np.ascontiguousarray(block.values[source, :, row.take(order)].mT),
        np.where(own_share > 1e-200, log_weight + np.log(sampled * exact / own_share), LEFT_OUT),
    )


def matched(candidates: Floats, target: Floats, most: int) -> tuple[Ints, Floats]:
    """Few rows of `candidates`, and weights >= 0 with which they sum to the target: greedy non-negative least squares.

    Each round adds those that are most like the residual, and drops those that least squares then makes negative.
    """
    norms = np.maximum(np.linalg.norm(candidates, axis=1), 1e-300)
    candidates = candidates / norms[:, None]
    chosen, weights, residual, gram = np.zeros(0, dtype=np.int64), np.zeros(0), target, np.zeros((0, 0))
    pulls = candidates @ target
    for _ in range(MOST_ROUNDS):
        gains = candidates @ residual
        gains[chosen] = 0
        # The fit is judged on other points, so it must be well within the aim on these.
        if len(chosen) and (len(chosen) >= most or np.sqrt(np.mean(residual**2)) < 0.3 or gains.max() < 1e-6):
            break
        new = np.argsort(-gains)[: 4 + len(chosen) // 4]
        chosen = np.append(chosen, new)
        own = candidates[chosen]
        edge = own[-len(new) :] @ own.T
        gram = np.block([[gram, edge[:, : len(gram)].T], [edge]])
        kept = np.arange(len(chosen))
        while not (
            is_positive := (weights := dposv(gram + RIDGE * np.eye(len(kept)), pulls[chosen[kept]])[1]) > 0
        ).all():
            kept, gram = kept[is_positive], gram[is_positive][:, is_positive]
        chosen, residual = chosen[kept], target - weights @ own[kept]
    return chosen, weights / norms[chosen]
