"""Stage one for a conditional logit with many strata.

The compact form keeps a few real strata, with weights n_s >= 0 for which the sum of n_s K_s matches the sum of the
cumulants K_s of all at many points of the posterior. It is concave like the whole, with the same gradient at the mode.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.diagnostics import diagnose
from dmove.inference.likelihood import Component, Likelihood
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .animal import Part, StageOne, assemble, fit_part
from .compact import AIM_NEAR, AIM_WIDE, PROBES, judge, wide_draws
from .cumulants import Cumulants
from .matching import matched, thinned
from .strata import Blocks, Peak, Strata, whole_likelihood

MOST_NODES = 1 << 15
ROWS_KEPT = (12, 12, 24, 48, 1024)  # The rows kept of each stratum, in the first attempt and in each later one.
STRATA_NEEDED = 200  # About how many strata a compact form needs when the first attempt was not accurate enough.
FEWEST_CANDIDATES, CANDIDATE_ROWS = 1000, 96
PILOT_STRATA_PER_TERM = 12
GUIDES, AMPLE_POINTS = 24, 1800
JUDGED_DRAWS = 64
RARE_SD = 0.25  # That of a class with about 16 uses.
EFFECTIVE_SHARE, LEAST_SWEEPS = 1 / 8, 100  # Of a pool that a chain fills.
CACHE_VALUES = 1 << 25


def fit_strata(terms: tuple[str, ...], blocks: Blocks, peak: Peak, size: int, rng: np.random.Generator) -> StageOne:
    search = _Search(blocks, peak, rng)
    component, sample = search.sampled(search.compact(), size)
    # The search stopped as soon as its own checks passed, which biases them low. So the error is measured anew, at the
    # final draws.
    error = float(search.errors(component.likelihood, sample.draws[:JUDGED_DRAWS]).std())
    return assemble(terms, peak.moments, peak.prior, [(component, sample)], error)


@dataclass
class _Search:
    blocks: Blocks
    peak: Peak
    rng: np.random.Generator

    @cached_property
    def cumulants(self) -> Callable[[], Iterable[Cumulants]]:
        def made() -> Iterable[Cumulants]:
            return (Cumulants(block, self.peak) for block in self.blocks())

        return list(made()).__iter__ if self.peak.nodes * len(self.peak.mode) <= CACHE_VALUES else made

    @cached_property
    def score(self) -> Floats:
        """The gradient at the mode."""
        return np.sum(
            [each.block.uses @ (each.block.values[:, :, 0] - each.means) for each in self.cumulants()], axis=0
        )

    @cached_property
    def is_skewed(self) -> bool:
        """Rare classes among many terms. Otherwise the compiled moves would not repay the time they take to load."""
        peak = self.peak
        return bool((np.linalg.norm(peak.root, axis=1)[peak.moments.indicator] > RARE_SD).sum() * len(peak.mode) > 8)

    def errors(self, likelihood: Likelihood, points: Floats) -> Floats:
        mode = self.peak.mode
        exact = (points - mode) @ self.score - sum(each.block.uses @ each(points) for each in self.cumulants())
        return likelihood(points) - likelihood(mode[None]) - exact

    def sampled(self, likelihood: Likelihood, size: int) -> Part:
        prior = self.peak.prior
        mode = Posterior(likelihood, prior).mode(self.peak.mode)
        if not self.is_skewed:
            return fit_part(likelihood, prior, mode, size, self.rng)
        # Such a pool seldom serves for resampling, so it need only describe the animal well. Draws are then repeated.
        more, aim = self._chain(likelihood, prior, mode), EFFECTIVE_SHARE * size
        draws = more(max(size // 4, LEAST_SWEEPS))
        while (effective_size := float(np.nanmin(diagnose(draws[None])[0]))) < aim and len(draws) < size:
            draws = np.vstack(
                [draws, more(min(int(len(draws) * (1.1 * aim / effective_size - 1)) + 1, size - len(draws)))]
            )
        sample = smc.Sample(
            np.resize(self.rng.permutation(draws), (size, len(mode.point))), min(size, effective_size), 0
        )
        # The evidence only weighs a likelihood's parts against each other, and this has one.
        return Component(likelihood, 0.0, draws.mean(axis=0)), sample

    def _chain(self, likelihood: Likelihood, prior: WorkingPrior, mode: Mode) -> Callable[[int], Floats]:
        from dmove.inference.slices.alone import chain_of_draws

        return chain_of_draws(likelihood, prior, mode, self.rng)

    def _wide_draws(self, likelihood: Likelihood, size: int) -> Floats:
        """From the posterior to the power 1/4."""
        peak = self.peak
        if not self.is_skewed:
            return wide_draws(Posterior(likelihood, peak.prior), peak.mode, peak.root, size, self.rng)
        counts = tuple(each / 4 for each in likelihood.used_counts)
        flatter = replace(likelihood, used_sum=likelihood.used_sum / 4, used_counts=counts)
        prior = replace(peak.prior, root=peak.prior.root / 2)
        return self.rng.permutation(self._chain(flatter, prior, Mode(peak.mode, 2 * peak.root))(size))

    def compact(self) -> Likelihood:
        """Try ever larger compact forms until one is accurate.

        Each is matched at points from the posterior under the one before. The first takes the normal at the mode for
        that, or if the posterior is skewed a random sample of the strata.
        """
        peak, terms = self.peak, len(self.peak.mode)
        if not terms:  # The animal met no class but the base.
            return Likelihood(np.zeros(0), (1.0,), np.zeros((0, 1)), np.zeros(1))
        # The number of points to match at: twice the distinct entries of the curvature matrix, and 40. Classes are far
        # from quadratic, and need up to three times as many.
        count = 40 + terms * (terms + 1)
        if peak.moments.indicator.any():
            count = max(count, min(3 * count, AMPLE_POINTS))
        wide: Floats = peak.mode + 2 * self.rng.standard_normal((count, terms)) @ peak.root.T
        found = []
        for attempt, rows in enumerate(ROWS_KEPT):
            # A short track has too few strata to choose from, and little to save, so all its rows are kept unless the
            # first attempt is good. With a skewed posterior it never is.
            is_short = peak.nodes <= min(MOST_NODES, max(rows, 24 * self.is_skewed) * STRATA_NEEDED)
            if is_short and (attempt or self.is_skewed):
                return whole_likelihood(self.blocks())
            if self.is_skewed and not attempt:
                wide = self._wide_draws(self._pilot(wide[:GUIDES], rows), count)
            likelihood = self._weighted_strata(wide, rows)
            checks = self._wide_draws(likelihood, max(16 * PROBES, 12 * terms))[: 2 * PROBES]
            checks[:PROBES] = (peak.mode + checks[:PROBES]) / 2
            error, good = judge(self.errors(likelihood, checks))
            if good:
                return likelihood
            found.append((likelihood, error))
            wide = self._wide_draws(likelihood, count * (attempt + 2) // 2 + count // 2)
        return min(found, key=lambda each: each[1])[0]

    def _candidates(self, points: Floats, wanted: int) -> tuple[Strata, Floats, Floats]:
        """A priority sample of the strata, with the weights that make it stand for all; and sum K_s at the points.

        The few strata with a rare class must be among them, so a stratum counts by its largest K_s.
        """
        total = np.zeros(len(points))
        kept: list[tuple[Floats, ...]] = []
        for each in self.cumulants():
            block, cumulants, uses = each.block, each(points), 1.0
            total += block.uses @ cumulants
            if block.counts is not None:
                block, uses = self._of_single_uses(block), block.uses.sum() / (2 * FEWEST_CANDIDATES)
                cumulants = Cumulants(block, self.peak)(points)
            size = cumulants.max(axis=1).clip(1e-12)
            kept.append(
                (size / (1 - self.rng.random(len(size))), size, uses + 0 * size, block.values, block.log_weight)
            )
            if sum(len(own[0]) for own in kept) > 4 * wanted:
                kept = [_highest(kept, wanted + 1)]
        priority, size, stands_for, values, log_weight = _highest(kept, wanted + 1)
        weight = stands_for * np.maximum(1, priority[wanted:].sum() / size)
        return Strata(values[:wanted], log_weight[:wanted]), weight[:wanted], total

    def _of_single_uses(self, block: Strata) -> Strata:
        """Many small strata that are like these."""
        stratum = self.rng.choice(len(block.uses), 2 * FEWEST_CANDIDATES, p=block.uses / block.uses.sum())[:, None]
        order, valid = np.argsort(block.log_weight == -np.inf, axis=1), (block.log_weight > -np.inf).sum(axis=1)
        row = order[stratum, self.rng.integers(valid[stratum], size=(len(stratum), CANDIDATE_ROWS))]
        return Strata(np.ascontiguousarray(block.values[stratum, :, row].mT), block.log_weight[stratum, row])

    def _pilot(self, guides: Floats, rows: int) -> Likelihood:
        """Rough, but with the right walls and tails."""
        sample, counts, _ = self._candidates(guides, PILOT_STRATA_PER_TERM * len(self.peak.mode))
        return self._likelihood(thinned(sample, self.peak, guides, rows, 1, self.rng), counts)

    def _weighted_strata(self, wide: Floats, rows: int) -> Likelihood:
        mode, wanted = self.peak.mode, max(FEWEST_CANDIDATES, 2 * len(self.peak.mode) ** 2)
        points = np.vstack([(mode + wide[::2]) / 2, wide[1::2]])
        aims = np.where(np.arange(len(points)) < len(wide[::2]), AIM_NEAR, AIM_WIDE)
        sample, _, total = self._candidates(points, wanted)
        # A short track has few strata, but each gives another candidate whenever its rows are sampled.
        sample = thinned(sample, self.peak, wide[:GUIDES], rows, wanted // len(sample.values), self.rng)
        # Where the likelihood is vanishingly small its error hardly matters, so such points get a wider tolerance.
        tolerance = aims * np.maximum(1, total / (4 * len(mode) + 8)) ** 2
        most = max(1, MOST_NODES // sample.log_weight.shape[1])
        chosen, counts = matched(Cumulants(sample, self.peak)(points) / tolerance, total / tolerance, most)
        return self._likelihood(Strata(sample.values[chosen], sample.log_weight[chosen]), counts)

    def _likelihood(self, block: Strata, counts: Floats) -> Likelihood:
        used_sum = self.score + counts @ block.means(block.shares(self.peak.mode)[0])
        return Likelihood(used_sum, tuple(map(float, counts)), block.nodes, block.log_weight.ravel())


def _highest(tables: list[tuple[Floats, ...]], count: int) -> tuple[Floats, ...]:
    """The rows of all tables that are highest in the first column."""
    columns = list(map(np.concatenate, zip(*tables, strict=True)))
    best = np.argsort(-columns[0])[:count]
    return tuple(each[best] for each in columns)
