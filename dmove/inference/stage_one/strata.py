"""Stage one for a conditional logit with many strata, such as one for each step.

About the mode b0, with d = b - b0 and m_s the mean row of stratum s there,

    log L(b) = sum_s (x_used - m_s)'b - sum_s K_s(d) + constant,   K_s(d) = log E_s exp((x - m_s)'d).

The compact form keeps a few real strata, with weights n_s >= 0 for which sum_s n_s K_s matches the whole sum at
many points of the posterior. It is concave like the whole, with the same gradient at the mode.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dmove.inference.arrays import Bools, Floats, Ints, exp_in_place
from dmove.inference.likelihood import Likelihood, log_mass
from dmove.inference.posterior import Posterior, WorkingPrior

from .animal import Moments, StageOne, assemble, fit_part, moments_of, working_prior
from .compact import AIM_NEAR, AIM_WIDE, PROBES, judge, wide_draws

MOST_NODES = 1 << 15
NODES_AT_ONCE = 2048
ROWS_KEPT = (12, 12, 24, 48, 1024)  # The rows kept of each stratum, in the first attempt and in each later one.
STRATA_NEEDED = 200  # About how many strata a compact form needs when the first attempt was not accurate enough.
CANDIDATES, CANDIDATE_ROWS = 1000, 96
GUIDES = 32
JUDGED_DRAWS = 64
RIDGE = 1e-10  # Added to a diagonal, so that nearly equal columns leave it positive definite.
LEFT_OUT = -1e4  # A finite log weight that counts for nothing.


@dataclass(frozen=True)
class Strata:
    """A block of strata. The first row of each is the one used; a row left out has log weight -inf."""

    values: Floats  # strata by terms by rows
    log_weight: Floats
    # If a stratum has several uses, their number. Its first row is then their mean, and is left out.
    counts: Floats | None = None

    @property
    def uses(self) -> Floats:
        return np.ones(len(self.values)) if self.counts is None else self.counts

    def of_single_uses(self, rng: np.random.Generator) -> "Strata":
        """Many small strata that are like these."""
        if self.counts is None:
            return self
        stratum = rng.choice(len(self.counts), 2 * CANDIDATES, p=self.counts / self.counts.sum())[:, None]
        order, valid = np.argsort(self.log_weight == -np.inf, axis=1), (self.log_weight > -np.inf).sum(axis=1)
        row = order[stratum, rng.integers(valid[stratum], size=(len(stratum), CANDIDATE_ROWS))]
        return Strata(np.ascontiguousarray(self.values[stratum, :, row].mT), self.log_weight[stratum, row])

    @property
    def nodes(self) -> Floats:
        """Terms by rows, stratum after stratum."""
        return self.values.transpose(1, 0, 2).reshape(self.values.shape[1], self.log_weight.size)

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
            np.array([block.uses @ (block.values[:, :, 0] @ b - block.shares(b)[1]) for b in draws])
            for block in self.blocks()
        )  # type: ignore[return-value]

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = np.zeros(len(b)), np.zeros((len(b), len(b)))
        for block in self.blocks():
            share = block.shares(b)[0]
            means = block.means(share)
            centred = block.values - means[..., None]
            gradient += block.uses @ centred[:, :, 0]
            curvature += ((centred * (share * block.uses[:, None])[:, None]) @ centred.mT).sum(axis=0)
        return gradient, curvature


@dataclass(frozen=True)
class Peak:
    """The posterior's mode on all rows."""

    nodes: int  # The number of rows in all strata.
    moments: Moments
    prior: WorkingPrior
    mode: Floats
    root: Floats


def find_peak(blocks: Blocks, indicator: Bools, start: Floats) -> Peak:
    """`start` is a rough guess at the coefficients. What is available is judged under it."""
    used, nodes, mean, variance, varies = [], 0, 0.0, 0.0, np.zeros(len(start), dtype=bool)
    for block in blocks():
        share = block.shares(start)[0]
        means = block.means(share)
        used.append(block.values[:, :, 0])
        nodes += share.size
        mean += means.sum(axis=0)
        variance += (np.square(block.values - means[..., None]) @ share[..., None]).sum(axis=(0, 2))
        varies |= (block.values != block.values[:, :, :1]).any(axis=(0, 2))
    rows = np.vstack(used).T
    count = rows.shape[1]
    moments = moments_of(rows, np.asarray(mean) / count, np.where(varies, np.sqrt(variance / count), 0), indicator)
    prior = working_prior(moments)
    return Peak(nodes, moments, prior, *Posterior(StrataLikelihood(blocks), prior).mode(start))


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
    score = StrataLikelihood(blocks).derivatives(peak.mode)[0]
    likelihood = _compact(blocks, peak, score, rng)
    component, sample = fit_part(likelihood, peak.prior, Posterior(likelihood, peak.prior).mode(peak.mode), size, rng)
    # The search stopped as soon as its own checks passed, which biases them low. So the error is measured anew, at the
    # final draws.
    error = float(_errors(likelihood, blocks, peak, score, sample.draws[:JUDGED_DRAWS]).std())
    return assemble(terms, peak.moments, peak.prior, [(component, sample)], error)


def lost_constant(one: StageOne, blocks: Iterable[Strata], peak: Peak) -> tuple[float, int]:
    """The log-likelihood of these strata less that of the compact form, and the number of rows that count in it."""
    constant, rows = -one.components[0].likelihood(peak.mode[None])[0], 0
    for block in blocks:
        constant += block.uses @ (block.values[:, :, 0] @ peak.mode - block.shares(peak.mode)[1])
        rows += int(np.isfinite(block.log_weight).sum())
    return float(constant), rows


def _errors(likelihood: Likelihood, blocks: Blocks, peak: Peak, score: Floats, points: Floats) -> Floats:
    exact = (points - peak.mode) @ score - sum(block.uses @ _cumulants(block, peak, points) for block in blocks())
    return likelihood(points) - likelihood(peak.mode[None]) - exact


def _compact(blocks: Blocks, peak: Peak, score: Floats, rng: np.random.Generator) -> Likelihood:
    """Try ever larger compact forms until one is accurate.

    The first is matched at points from the normal at the mode, and each later one at points from the posterior under
    the one before.
    """
    mode, terms = peak.mode, len(peak.mode)
    if not terms:  # The animal met no class but the base.
        return Likelihood(np.zeros(0), (1.0,), np.zeros((0, 1)), np.zeros(1))
    # The number of points to match at: twice the distinct entries of the curvature matrix, and 40. Classes are far from
    # quadratic, and need three times as many.
    count = (40 + terms * (terms + 1)) * (3 if peak.moments.indicator.any() else 1)
    wide: Floats = mode + 2 * rng.standard_normal((count, terms)) @ peak.root.T
    found = []
    for attempt, rows in enumerate(ROWS_KEPT):
        # If the first attempt fails on a short track, keep all its rows: it has too few strata to choose from, and
        # little to save.
        if attempt and peak.nodes <= min(MOST_NODES, rows * STRATA_NEEDED):
            return whole_likelihood(blocks())
        likelihood = _weighted_strata(blocks, peak, score, wide, rows, rng)
        wide = wide_draws(Posterior(likelihood, peak.prior), mode, peak.root, 2 * PROBES + count * (attempt + 1), rng)
        checks, wide = np.vstack([(mode + wide[:PROBES]) / 2, wide[PROBES : 2 * PROBES]]), wide[2 * PROBES :]
        error, good = judge(_errors(likelihood, blocks, peak, score, checks))
        if good:
            return likelihood
        found.append((likelihood, error))
    return min(found, key=lambda each: each[1])[0]


def whole_likelihood(blocks: Iterable[Strata]) -> Likelihood:
    blocks = list(blocks)
    values, log_weight, uses = map(
        np.concatenate, zip(*((b.values, b.log_weight, b.uses) for b in blocks), strict=True)
    )
    rows = slice(0 if blocks[0].counts is None else 1, None)
    strata = Strata(values[:, :, rows], np.maximum(log_weight[:, rows], LEFT_OUT))
    return Likelihood(uses @ values[:, :, 0], tuple(uses.tolist()), strata.nodes, strata.log_weight.ravel())


def _cumulants(block: Strata, peak: Peak, points: Floats) -> Floats:
    """K_s, as strata by points."""
    mode, uses = peak.mode, peak.moments.count
    share, at_mode = block.shares(mode)
    found = -(block.means(share) @ (points - mode).T) - at_mode[:, None]
    step = max(1, NODES_AT_ONCE // share.shape[1])
    for part in (slice(start, start + step) for start in range(0, len(found), step)):
        own = Strata(block.values[part], np.maximum(block.log_weight[part], LEFT_OUT))
        found[part] += log_mass(points, own.nodes, own.log_weight.ravel(), len(own.values), uses).T
    return found


def _weighted_strata(
    blocks: Blocks, peak: Peak, score: Floats, wide: Floats, rows: int, rng: np.random.Generator
) -> Likelihood:
    mode = peak.mode
    points = np.vstack([(mode + wide[::2]) / 2, wide[1::2]])
    aims = np.where(np.arange(len(points)) < len(wide[::2]), AIM_NEAR, AIM_WIDE)
    total, kept = np.zeros(len(points)), None
    for block in blocks():
        cumulants = _cumulants(block, peak, points)
        total += block.uses @ cumulants
        if (single := block.of_single_uses(rng)) is not block:
            cumulants = _cumulants(single, peak, points)
        # The few strata with a rare class must be among the candidates.
        priority = cumulants.max(axis=1) / (1 - rng.random(len(cumulants)))
        new = (priority, single.values, single.log_weight)
        joined = new if kept is None else tuple(np.concatenate(pair) for pair in zip(kept, new, strict=True))
        best = np.argsort(-joined[0])[:CANDIDATES]
        kept = tuple(each[best] for each in joined)
    assert kept is not None
    candidates = _thinned(Strata(kept[1], kept[2]), mode, wide[:GUIDES], peak.moments.indicator, rows, rng)
    # Where the likelihood is vanishingly small its error hardly matters, so such points get a wider tolerance.
    tolerance = aims * np.maximum(1, total / (4 * len(mode) + 8)) ** 2
    most = max(1, MOST_NODES // candidates.log_weight.shape[1])
    chosen, counts = _match(_cumulants(candidates, peak, points).T / tolerance[:, None], total / tolerance, most)

    block = Strata(candidates.values[chosen], candidates.log_weight[chosen])
    used_sum = score + counts @ block.means(block.shares(mode)[0])
    return Likelihood(used_sum, tuple(map(float, counts)), block.nodes, block.log_weight.ravel())


def _thinned(
    block: Strata, mode: Floats, guides: Floats, indicator: Bools, rows: int, rng: np.random.Generator
) -> Strata:
    """A sample of each stratum's rows in which every class keeps its exact mass at the mode.

    The strata's weights are fitted afterwards, so a sample need only be like its stratum. Rows are chosen by their
    shares at the `guides` too, since a row that hardly counts at the mode may be what bounds the posterior.
    """
    log_weight = np.maximum(block.log_weight, LEFT_OUT)
    count, width = log_weight.shape
    if rows >= width:
        return Strata(block.values, log_weight)
    share = block.shares(mode)[0]
    importance = sum((block.shares(b)[0] for b in guides), share)
    priority = importance / (1 - rng.random(share.shape))
    pattern = rng.random(indicator.sum()) @ block.values[:, indicator] / (1 + indicator.sum())
    kind: Ints = np.unique(np.arange(count)[:, None] + pattern, return_inverse=True)[1].reshape(count, width)
    best = np.zeros(kind.max() + 1)
    np.maximum.at(best, kind, priority)
    order = np.argsort(-np.where(priority == best[kind], np.inf, priority), axis=1)
    threshold, order = np.take_along_axis(priority, order[:, [rows]], axis=1), order[:, :rows]

    own_share, importance, log_weight = (
        np.take_along_axis(each, order, axis=1) for each in (share, importance, log_weight)
    )
    own_kind = np.take_along_axis(kind, order, axis=1)
    sampled = own_share * np.maximum(1, threshold / importance)
    exact = (
        np.bincount(kind.ravel(), share.ravel())[own_kind] / np.bincount(own_kind.ravel(), sampled.ravel())[own_kind]
    )
    return Strata(
        np.take_along_axis(block.values, order[:, None], axis=2),
        np.where(own_share > 1e-200, log_weight + np.log(sampled * exact / own_share), LEFT_OUT),
    )


def _match(columns: Floats, target: Floats, most: int) -> tuple[Ints, Floats]:
    """Few columns, and weights >= 0 with which they sum to the target: greedy non-negative least squares."""
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    columns = np.asfortranarray(columns / norms)
    chosen, weights, residual = np.zeros(0, dtype=np.int64), np.zeros(0), target
    for _ in range(200):
        gains = residual @ columns
        # The fit is judged on other points, so it must be well within the aim on these.
        if len(chosen) and (len(chosen) >= most or np.sqrt(np.mean(residual**2)) < 0.3 or gains.max() < 1e-6):
            break
        chosen = np.union1d(chosen, np.argsort(-gains)[: 1 + len(chosen) // 16])
        # |Aw - t| and |R'w - R^-1 A't|, with RR' = A'A, have the same minimum, and the second has far fewer rows.
        own = columns[:, chosen]
        root = np.linalg.cholesky(own.T @ own + RIDGE * np.eye(len(chosen)))
        weights = nnls(root.T, solve_triangular(root, target @ own, lower=True), maxiter=100 * len(chosen))[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residual = target - columns[:, chosen] @ weights
    return chosen, weights / norms[chosen]
