"""How the strata's log masses depart from a plane, at many points at once.

About the mode b0, with d = b - b0 and m_s the mean row of stratum s there,

    log L(b) = sum_s (x_used - m_s)'b - sum_s K_s(d) + constant,   K_s(d) = log E_s exp((x - m_s)'d).
"""

import numpy as np

from dmove.inference.arrays import Floats, exp_in_place
from dmove.inference.likelihood import BLOCK_VALUES, MOST_SINGLE_USES

from .strata import LEFT_OUT, Peak, Strata


class Cumulants:
    """K_s for a block of strata."""

    def __init__(self, block: Strata, peak: Peak) -> None:
        self.block, self._mode = block, peak.mode
        share, log_mass = block.shares(peak.mode)
        self.means, (count, terms, rows) = block.means(share), block.values.shape
        self._table = np.empty(
            (terms + 1, count, rows), np.float32 if peak.moments.count <= MOST_SINGLE_USES else float
        )
        np.subtract(block.values.swapaxes(0, 1), self.means.T[..., None], out=self._table[:-1], casting="same_kind")
        self._table[-1] = np.maximum(peak.mode @ block.values + block.log_weight - log_mass[:, None], LEFT_OUT)

    def __call__(self, points: Floats) -> Floats:
        """As strata by points. E exp is at least one, so it cannot underflow, and seldom needs a guard."""
        (width, count, rows), dtype = self._table.shape, self._table.dtype
        changes = np.vstack([(points - self._mode).T, np.ones(len(points))]).astype(dtype)
        totals, ones = np.empty((count, len(points)), dtype), np.ones(rows, dtype)
        step = max(1, BLOCK_VALUES // (rows * len(points)))
        with np.errstate(over="ignore", invalid="ignore"):
            for own in (slice(start, start + step) for start in range(0, count, step)):
                intensity = self._table[:, own].reshape(width, -1).T @ changes
                totals[own] = ones @ np.exp(intensity, out=intensity).reshape(-1, rows, len(points))
        found, (stratum, point) = np.log(totals, dtype=float), np.nonzero(~np.isfinite(totals))
        for own in np.unique(stratum):
            these = point[stratum == own]
            intensity = changes[:, these].T.astype(float) @ self._table[:, own]
            found[own, these] = exp_in_place(intensity) + np.log(intensity.sum(axis=1))
        return found
