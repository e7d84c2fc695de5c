"""Stage one for a conditional logit with many strata, such as one for each step.

About the mode b0, with d = b - b0 and m_s the mean row of stratum s there,

    log L(b) = sum_s (x_used - m_s)'b - sum_s K_s(d) + constant,   K_s(d) = log E_s exp((x - m_s)'d).

The compact form pools alike strata: n log mean_s exp(K_s) has the second and third derivatives of sum_s K_s, and
differs from it by the variance of K_s among them. Each pool is then reduced to nodes like any other set of rows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, Ints, exp_in_place
from .calibrate import calibrated_shares
from .compact import judge, probes
from .likelihood import Likelihood
from .posterior import Posterior, WorkingPrior
from .reservoir import Group
from .stage_one import Moments, StageOne, assemble, fit_part, moments_of, working_prior

MOST_NODES = 1 << 15
# Pools, and nodes in each as a multiple of the fewest.
REFINEMENTS = ((1, 4), (4, 2), (16, 1), (16, 4), (64, 1), (256, 1))


@dataclass(frozen=True)
class Strata:
    """A block of strata. The first row of each is the one used; a row left out has log weight -inf."""

    values: Floats  # strata by terms by rows
    log_weight: Floats

    def shares(self, b: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Each row's probability within its stratum, and each stratum's log mass."""
        share = b @ self.values[:, :, rows] + self.log_weight[:, rows]
        peak = exp_in_place(share)
        total = share.sum(axis=1)
        return share / total[:, None], peak + np.log(total)

    def means(self, share: Floats, rows: slice = slice(None)) -> Floats:
        return (self.values[:, :, rows] @ share[..., None])[..., 0]


Blocks = Callable[[], Iterable[Strata]]


@dataclass(frozen=True)
class StrataLikelihood:
    blocks: Blocks

    def __call__(self, draws: Floats) -> Floats:
        return sum(
            np.array([(block.values[:, :, 0] @ b - block.shares(b)[1]).sum() for b in draws]) for block in self.blocks()
        )  # type: ignore[return-value]

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = np.zeros(len(b)), np.zeros((len(b), len(b)))
        for block in self.blocks():
            share = block.shares(b)[0]
            means = block.means(share)
            centred = block.values - means[..., None]
            gradient += centred[:, :, 0].sum(axis=0)
            curvature += ((centred * share[:, None]) @ centred.mT).sum(axis=0)
        return gradient, curvature


@dataclass(frozen=True)
class Peak:
    """The posterior's mode on all rows."""

    moments: Moments
    prior: WorkingPrior
    mode: Floats
    root: Floats


def find_peak(blocks: Blocks, indicator: Bools, start: Floats) -> Peak:
    """`start` is a rough guess at the coefficients. What is available is judged under it."""
    used, mean, variance, varies = [], 0.0, 0.0, np.zeros(len(start), dtype=bool)
    for block in blocks():
        share = block.shares(start)[0]
        means = block.means(share)
        used.append(block.values[:, :, 0])
        mean += means.sum(axis=0)
        variance += (np.square(block.values - means[..., None]) @ share[..., None]).sum(axis=(0, 2))
        varies |= (block.values != block.values[:, :, :1]).any(axis=(0, 2))
    rows = np.vstack(used).T
    count = rows.shape[1]
    moments = moments_of(rows, np.asarray(mean) / count, np.where(varies, np.sqrt(variance / count), 0), indicator)
    prior = working_prior(moments)
    return Peak(moments, prior, *Posterior(StrataLikelihood(blocks), prior).mode(start))


def control_noise(blocks: Blocks, peak: Peak) -> float:
    """The largest shift of an estimate due to the choice of rows, in posterior SDs.

    Dropping every other row changes each stratum's score at least as much as fresh rows would. The strata are
    independent, so the changes' sum of squares is the variance of the whole score.
    """
    covariance, scatter, half = peak.root @ peak.root.T, np.zeros_like(peak.root), slice(None, None, 2)
    for block in blocks():
        change = block.means(block.shares(peak.mode, half)[0], half) - block.means(block.shares(peak.mode)[0])
        scatter += change.T @ change
    return float(np.sqrt(np.diag(covariance @ scatter @ covariance) / np.diag(covariance)).max())


def fit_strata(terms: tuple[str, ...], blocks: Blocks, peak: Peak, size: int, rng: np.random.Generator) -> StageOne:
    likelihood, error = _compact(blocks, peak, rng)
    return assemble(terms, peak.moments, peak.prior, [fit_part(likelihood, peak.prior, size, rng, peak.mode)], error)


def _compact(blocks: Blocks, peak: Peak, rng: np.random.Generator) -> tuple[Likelihood, float]:
    terms = len(peak.mode)
    fewest = max(256, 5 * terms * (terms + 3) // 2)  # Five nodes for each moment to match.
    # A first version, guided along each axis, finds where the posterior lies.
    reach = 2 * np.diag(np.linalg.norm(peak.root, axis=1))
    guides = peak.mode + np.vstack([np.zeros(terms), reach, -reach])
    cumulants = _cumulants(blocks, peak.mode, guides)
    rough = _pooled(blocks, peak.mode, guides, cumulants, _cluster(cumulants, 1), 2 * fewest, rng)
    guides, checks = probes(Posterior(rough, peak.prior), peak.mode, peak.root, rng)
    guides = np.vstack([peak.mode, guides[3:]])  # The others lie where no study of many strata goes.
    cumulants, exact = np.hsplit(_cumulants(blocks, peak.mode, np.vstack([guides, checks])), [len(guides)])

    def judged(likelihood: Likelihood) -> tuple[float, bool]:
        return judge(likelihood(checks) - (checks @ likelihood.used_sum - exact.sum(axis=0)))

    best, (least, good) = rough, judged(rough)
    for pools, multiple in REFINEMENTS:
        if good:
            break
        nodes = min(multiple * fewest, max(128, MOST_NODES // min(pools, len(cumulants))))
        likelihood = _pooled(blocks, peak.mode, guides, cumulants, _cluster(cumulants, pools), nodes, rng)
        error, good = judged(likelihood)
        if good or error < least:
            best, least = likelihood, error
    return best, least


def _centred(blocks: Blocks, mode: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Rows less their stratum's mean, and log weights under which each stratum has mass 1 at the mode."""
    for block in blocks():
        share, log_mass = block.shares(mode)
        means = block.means(share)
        yield block.values - means[..., None], block.log_weight + (means @ mode - log_mass)[:, None]


def _cumulants(blocks: Blocks, mode: Floats, points: Floats) -> Floats:
    """K_s, as strata by points."""
    found = []
    for values, log_weight in _centred(blocks, mode):
        for start in range(0, len(values), 16):
            intensity = points @ values[start : start + 16] + log_weight[start : start + 16, None]
            peak = exp_in_place(intensity)
            found.append(peak + np.log(intensity.sum(axis=2)))
    return np.vstack(found)


def _cluster(cumulants: Floats, count: int) -> Ints:
    """k-means from farthest points, which minimises just the variance that pooling turns into error."""
    centres = [cumulants.mean(axis=0)]
    distance = np.square(cumulants - centres[0]).sum(axis=1)
    while len(centres) < count and distance.max() > 0:
        centres.append(cumulants[distance.argmax()])
        distance = np.minimum(distance, np.square(cumulants - centres[-1]).sum(axis=1))
    means, label = np.array(centres), np.zeros(len(cumulants), dtype=np.int64)
    for _ in range(8 if count > 1 else 0):
        label = np.unique((np.square(means).sum(axis=1) - 2 * cumulants @ means.T).argmin(axis=1), return_inverse=True)[
            1
        ]
        means = np.array([np.bincount(label, column) for column in cumulants.T]).T / np.bincount(label)[:, None]
    return label


def _pooled(
    blocks: Blocks, mode: Floats, guides: Floats, cumulants: Floats, label: Ints, nodes: int, rng: np.random.Generator
) -> Likelihood:
    counts = np.bincount(label)
    groups = [
        Group(np.empty(0), guides, np.logaddexp.reduce(cumulants[label == n], axis=0)) for n in range(len(counts))
    ]
    used_sum, done = np.zeros(len(mode)), 0
    for values, log_weight in _centred(blocks, mode):
        used_sum += values[:, :, 0].sum(axis=0)
        own, done = label[done : done + len(values)], done + len(values)
        for pool in np.unique(own):
            members = np.flatnonzero(own == pool)
            for some in np.array_split(members, 1 + len(members) // 32):
                kept = np.isfinite(log_weight[some])
                groups[pool].add(values[some].transpose(1, 0, 2)[:, kept], log_weight[some][kept], nodes, rng)
    tables = []
    for group in groups:
        group.trim(nodes)
        values, log_weight = group.head(nodes)
        tilt = mode @ values
        shares = calibrated_shares(values, log_weight + tilt, group.mean, group.covariance)
        tables.append(np.vstack([values, shares - tilt]))
    table, sizes = np.hstack(tables), [each.shape[1] for each in tables]
    starts = tuple(map(int, np.cumsum(sizes) - sizes))
    return Likelihood(used_sum, tuple(map(float, counts)), table[:-1], table[-1], False, starts)
