"""Adjust the weights of sampled nodes until they reproduce the exact moments of all rows.

Nodes stay real rows. Moving them instead would shift the edges of the data, where one-sided posteriors are decided.
"""

import numpy as np

from dmove.inference.arrays import Floats, log_sum_exp, softmax

# A small penalty on the size of the adjustment keeps it finite when the nodes cannot match every moment.
RIDGE = 1e-7


def calibrated_shares(values: Floats, log_share: Floats, mean: Floats, covariance: Floats) -> Floats:
    """Log shares as near to `log_share` as possible under which `values` have this mean and covariance.

    Raking: share_c is proportional to exp(log_share_c + f_c'a), with f the moments' misfit at node c, and a
    minimises the log of that sum.
    """
    misfit = _misfit(values, mean, covariance)
    tilt = np.zeros(len(misfit))

    def objective(a: Floats) -> float:
        return float(log_sum_exp(log_share + a @ misfit) + 0.5 * RIDGE * a @ a)

    height = objective(tilt)
    for _ in range(30):
        share = softmax(log_share + tilt @ misfit)
        gap = misfit @ share
        gradient = gap + RIDGE * tilt
        curvature = (misfit * share) @ misfit.T - np.outer(gap, gap) + RIDGE * np.eye(len(tilt))
        step = -np.linalg.solve(curvature, gradient)
        if -gradient @ step < 1e-13:
            break
        for _ in range(30):
            reached = objective(tilt + step)
            if reached <= height:
                tilt, height = tilt + step, reached
                break
            step /= 2
        else:
            break
    tilted = log_share + tilt @ misfit
    return tilted - log_sum_exp(tilted)


def _misfit(values: Floats, mean: Floats, covariance: Floats) -> Floats:
    """Functions of the nodes whose exact mean is zero: z and zz' - I, for whitened terms z."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = sd > 1e-12 * np.abs(mean)
    sd = sd[varies]
    spread, axes = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(sd, sd))
    real = spread > 1e-10
    white = (axes[:, real] / np.sqrt(spread[real])).T @ ((values - mean[:, None])[varies] / sd[:, None])
    first, second = np.triu_indices(len(white))
    if len(first) > values.shape[1] / 4:  # With so few nodes, match the means alone, and not the covariances.
        return white
    return np.vstack([white, white[first] * white[second] - (first == second)[:, None]])
