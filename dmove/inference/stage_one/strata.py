"""A conditional logit with many strata, such as one for each step, on all its rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import Bools, Floats, exp_in_place
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Posterior, WorkingPrior

from .animal import Moments, StageOne, moments_of, working_prior

VALUES_AT_ONCE = 1 << 15  # This many stay in the processor's cache, with what is made from them.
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

    @property
    def nodes(self) -> Floats:
        """Terms by rows, stratum after stratum."""
        return self.values.transpose(1, 0, 2).reshape(self.values.shape[1], self.log_weight.size)

    def shares(self, b: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return each row's probability within its stratum, and each stratum's log sum_k w_k exp(x_k'b)."""
        summands = b @ self.values[:, :, rows] + self.log_weight[:, rows]  # log (w_k exp(x_k'b))
        largest = exp_in_place(summands)  # Each summand becomes exp(summand - the largest of its stratum).
        total = summands.sum(axis=1)
        return summands / total[:, None], largest + np.log(total)

    def log_likelihood(self, b: Floats) -> float:
        """Return the sum over the uses of x_0'b - log sum_k w_k exp(x_k'b), where row 0 of a stratum was used."""
        used = self.values[:, :, 0] @ b
        _, log_normaliser = self.shares(b)
        return float(self.uses @ (used - log_normaliser))

    def means(self, share: Floats, rows: slice = slice(None)) -> Floats:
        return (self.values[:, :, rows] @ share[..., None])[..., 0]


Blocks = Callable[[], Iterable[Strata]]


@dataclass(frozen=True)
class StrataLikelihood:
    """The conditional logit of strata t, in each of which row 0 was chosen from rows k with the weights w_tk:

    log L(b) = sum_t [ x_t0'b - log sum_k w_tk exp(x_tk'b) ]
    """

    blocks: Blocks

    def __call__(self, draws: Floats) -> Floats:
        """Return log L at each row b of `draws`."""
        total = np.zeros(len(draws))
        for block in self.blocks():
            total += [block.log_likelihood(b) for b in draws]
        return total

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = np.zeros(len(b)), np.zeros((len(b), len(b)))
        for block in self.blocks():
            share = block.shares(b)[0]
            means = block.means(share)
            gradient += block.uses @ (block.values[:, :, 0] - means)
            roots, step = np.sqrt(share * block.uses[:, None]), 1 + VALUES_AT_ONCE // max(1, block.values[0].size)
            for own in (slice(start, start + step) for start in range(0, len(means), step)):
                centred = np.subtract(block.values[own].swapaxes(0, 1), means[own].T[..., None], order="C")
                centred = np.multiply(centred, roots[own], out=centred).reshape(len(b), roots[own].size)
                curvature += centred @ centred.T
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
    # Newton's steps towards a class that is hardly used are short, so each class also gets a guess of its own.
    uses, expected = (np.where(indicator, count * each, 1) + 0.05 for each in (moments.mean, moments.available_mean))
    guess = start + np.log(uses / expected)
    return Peak(nodes, moments, prior, *Posterior(StrataLikelihood(blocks), prior).mode(start, guess))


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


def lost_constant(one: StageOne, blocks: Iterable[Strata], peak: Peak) -> tuple[float, int]:
    """The log-likelihood of these strata less that of the compact form, and the number of rows that count in it."""
    constant, rows = -one.components[0].likelihood(peak.mode[None])[0], 0
    for block in blocks:
        constant += block.log_likelihood(peak.mode)
        rows += int(np.isfinite(block.log_weight).sum())
    return float(constant), rows


def whole_likelihood(blocks: Iterable[Strata]) -> Likelihood:
    blocks = list(blocks)
    values, log_weight, uses = map(
        np.concatenate, zip(*((b.values, b.log_weight, b.uses) for b in blocks), strict=True)
    )
    rows = slice(0 if blocks[0].counts is None else 1, None)
    strata = Strata(values[:, :, rows], np.maximum(log_weight[:, rows], LEFT_OUT))
    return Likelihood(uses @ values[:, :, 0], tuple(uses.tolist()), strata.nodes, strata.log_weight.ravel())
