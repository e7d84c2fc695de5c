"""Stage one for uses of a whole domain whose terms change over time, so that each stratum g has its own normaliser.

    log L(b) = sum_i x_i'b - sum_g n_g log M_g(b),   M_g(b) = sum_c w_c exp(x_gc'b) over all cells c

One pass over all strata and cells takes a sample of each stratum, which is then fitted like any conditional logit. The
same pass gives the exact gradient at the mode, to which the sample is matched, and exact values to judge it by.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, softmax
from dmove.inference.likelihood import Rows, log_mass
from dmove.inference.posterior import Posterior

from .animal import StageOne, moments_of, working_prior
from .compact import MOST_PASSES, judge, probes_around
from .few_strata import fit_strata
from .strata import Peak, Strata, StrataLikelihood, whole_likelihood

# Rows in the samples of all strata together: at least, and for each use.
PILOT_ROWS, PILOT_PER_USE = 1 << 13, 8
FEWEST_ROWS, ROWS_PER_USE = 1 << 16, 64
MOST_VALUES = 1 << 24


class Part(NamedTuple):
    """Some of the rows that are available in one stratum."""

    stratum: int
    rows: Rows
    carried: Floats  # More about each row, such as its place, which a sample keeps.

    def take(self, picked: Ints, chance: Floats) -> "Part":
        rows = Rows(self.rows.values.take(picked, axis=1), self.rows.weight[picked] / chance[picked])
        return Part(self.stratum, rows, self.carried.take(picked, axis=1))


@dataclass(frozen=True)
class ChangingDesign:
    terms: tuple[str, ...]
    indicator: Bools
    used: Rows  # With the weight that each has among the available rows.
    stratum: Ints  # Of each use, numbered from zero without gaps.
    # Every row; or for a number, an even sample of about that many in each stratum.
    available: Callable[[int | None], Iterable[Part]]

    @property
    def counts(self) -> Floats:
        return np.bincount(self.stratum).astype(float)

    def strata(self, parts: list[Part]) -> Strata:
        """From one part for each stratum."""
        values = np.empty((len(parts), len(self.terms), 1 + max(len(part.rows.weight) for part in parts)))
        log_weight = np.full(values.shape[::2], -np.inf)
        for own, own_weight, (_, rows, _) in zip(values, log_weight, parts, strict=True):
            own[...], size = rows.values[:, :1], len(rows.weight)
            own[:, 1 : 1 + size], own_weight[1 : 1 + size] = rows.values, np.log(rows.weight)
        for term, used in enumerate(self.used.values):
            # Measured from an available row, a term that is constant stays exactly so.
            offsets = used - values[self.stratum, term, 1]
            values[:, term, 0] += np.bincount(self.stratum, offsets) / self.counts
        return Strata(values, log_weight, self.counts)


def fit_changing(design: ChangingDesign, size: int, rng: np.random.Generator) -> tuple[StageOne, list[Part]]:
    """Also gives a sample of each stratum, weighted to stand for all its rows."""
    uses, count = len(design.stratum), len(design.counts)
    strata = _pilot(design, max(PILOT_ROWS, PILOT_PER_USE * uses) // count)
    peak = _peak(design, strata, np.zeros(len(design.terms)))
    most = max(ROWS_PER_USE, MOST_VALUES // (count * max(1, len(design.terms))))
    rows = min(most, max(FEWEST_ROWS, ROWS_PER_USE * uses) // count)
    for _ in range(MOST_PASSES):
        mode = peak.mode
        guides, checks = probes_around(Posterior(whole_likelihood([strata]), peak.prior), mode, peak.root, rng)
        points = np.vstack([mode, checks])
        sample, exact, gradient = _sampled(design, guides, points, rows, rng)
        strata = _matched(design.strata(sample), mode, gradient)
        errors = _likelihood(strata)(points) - exact
        strata = replace(strata, log_weight=strata.log_weight + errors[0] / uses)
        error, good = judge(errors[1:] - errors[0])
        peak = _peak(design, strata, mode)
        posterior = Posterior(_likelihood(strata), peak.prior)
        # The error was measured around the old mode, so it counts only if the new one is near there.
        if posterior(peak.mode[None])[0] - posterior(mode[None])[0] > 1 + len(mode):
            error = float("inf")
        elif good or rows >= most:
            break
        else:
            rows = min(most, 4 * rows)
    one = fit_strata(design.terms, lambda: [strata], peak, size, rng)
    # Models are compared by their likelihoods, so the constant matters too.
    (part,), at_mode = one.components, peak.mode[None]
    excess, compact = float((part.likelihood(at_mode) - _likelihood(strata)(at_mode))[0]), part.likelihood
    compact = replace(compact, log_weight=compact.log_weight + excess / sum(compact.used_counts))
    part = replace(part, likelihood=compact, log_evidence=part.log_evidence - excess)
    return replace(one, components=(part,), likelihood_error=float(np.hypot(error, one.likelihood_error or 0))), sample


def _likelihood(strata: Strata) -> StrataLikelihood:
    return StrataLikelihood(lambda: [strata])


def _joined(parts: list[Part]) -> Part:
    values, weight = np.hstack([each.rows.values for each in parts]), np.hstack([each.rows.weight for each in parts])
    return Part(parts[0].stratum, Rows(values, weight), np.hstack([each.carried for each in parts]))


def _pilot(design: ChangingDesign, rows: int) -> Strata:
    """An even sample can miss the few rows that the animal prefers, so some used rows are added."""
    found: list[list[Part]] = [[] for _ in design.counts]
    for part in design.available(rows):
        found[part.stratum].append(part._replace(carried=np.empty((0, 0))))
    order = np.argsort(design.stratum, kind="stable")
    for stratum, own in enumerate(np.split(order, np.cumsum(design.counts[:-1]).astype(int))):
        some = own[:: 1 + len(own) // rows]
        found[stratum].append(
            Part(stratum, Rows(design.used.values[:, some], design.used.weight[some]), np.empty((0, 0)))
        )
    return design.strata(list(map(_joined, found)))


def _peak(design: ChangingDesign, strata: Strata, start: Floats) -> Peak:
    """What is available is judged within strata, since only differences there inform the fit."""
    share, weight = strata.shares(0 * start)[0], design.counts / len(design.stratum)
    offsets = strata.values - strata.values[:, :, 1:2]
    means = (offsets @ share[..., None])[..., 0]
    variance = weight @ (np.square(offsets - means[..., None]) @ share[..., None])[..., 0]
    mean = weight @ (means + strata.values[:, :, 1])
    moments = moments_of(design.used.values, mean, np.sqrt(variance), design.indicator)
    prior = working_prior(moments)
    return Peak(share.size, moments, prior, *Posterior(_likelihood(strata), prior).mode(start))


def _sampled(
    design: ChangingDesign, guides: Floats, points: Floats, rows: int, rng: np.random.Generator
) -> tuple[list[Part], Floats, Floats]:
    """A sample of each stratum; log L at the `points`; and its gradient at the first of them."""
    counts, uses = design.counts, len(design.stratum)
    masses, means = np.full((len(counts), len(points)), -np.inf), np.zeros((len(counts), len(design.terms)))
    found: list[list[Part]] = [[] for _ in counts]
    for part in design.available(None):
        own, values, log_weight = part.stratum, part.rows.values, np.log(part.rows.weight)
        mass = log_mass(points, values, log_weight, uses=uses)[:, 0]
        masses[own] = np.logaddexp(masses[own], mass)
        mean = np.dot(values, softmax(points[0] @ values + log_weight))
        means[own] += np.exp(mass[0] - masses[own, 0]) * (mean - means[own])
        found[own].append(_thinned(part, guides, design.indicator, rows, rng))
        if sum(len(each.rows.weight) for each in found[own]) > 8 * rows:
            found[own] = [_thinned(_joined(found[own]), guides, design.indicator, 4 * rows, rng)]
    sample = [_thinned(_joined(own), guides, design.indicator, rows, rng) for own in found]
    used = design.used.values.sum(axis=1)
    return sample, points @ used - counts @ masses, used - counts @ means


def _thinned(part: Part, guides: Floats, indicator: Bools, rows: int, rng: np.random.Generator) -> Part:
    """A systematic sample. Rows count by their shares at the mode, at the other guides, and within their class."""
    values, weight = part.rows.values, part.rows.weight
    if len(weight) <= rows + 1:
        return part
    logs = guides @ values + np.log(weight)
    share = np.exp((logs - logs.max(axis=1, keepdims=True)).astype(np.float32))
    mix = np.append(len(guides) - 1, np.ones(len(guides) - 1)) / share.sum(axis=1) / (2 * len(guides) - 2)
    importance = (mix.astype(np.float32) @ share).astype(float)
    if indicator.any():
        marks = np.vstack([values[indicator] != 0, ~values[indicator].any(axis=0)]) * weight
        totals = np.dot(marks, np.ones(len(weight)))
        importance += np.divide(0.5 / np.count_nonzero(totals), totals, np.zeros(len(totals)), where=totals > 0) @ marks
    chance = np.minimum(rows * importance / importance.sum(), 1)
    return part.take(np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0)), chance)


def _matched(strata: Strata, mode: Floats, gradient: Floats) -> Strata:
    """With its weights tilted by exp(x'a), for the a that gives it this gradient at the mode."""
    for _ in range(3):
        found, curvature = _likelihood(strata).derivatives(mode)
        scale = np.sqrt(curvature.diagonal()) + 1e-9 * np.abs(strata.values[:, :, 0]).max(axis=0) + 1e-150
        step = np.linalg.solve(
            curvature / np.outer(scale, scale) + 1e-6 * np.eye(len(mode)), (found - gradient) / scale
        )
        tilt = step / scale @ (strata.values - strata.values[:, :, 1:2])
        strata = replace(strata, log_weight=strata.log_weight + tilt / max(1, np.abs(tilt).max(initial=0)))
    return strata
