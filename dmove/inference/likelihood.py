"""The log-linear likelihood of one animal, as a sum over weighted nodes."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, exp_in_place, group_columns

# Values of x'b held at once; this many stay in the processor's cache.
BLOCK_VALUES = 1 << 16


@dataclass(frozen=True)
class Rows:
    """Weighted rows of a design. `values` is terms by rows, so that each term is contiguous."""

    values: Floats
    weight: Floats

    def merged(self) -> "Rows":
        """Sum the weights of equal rows, unless a first look shows few to be equal."""
        sample = self.values[:, :: max(1, len(self.weight) // 512)]
        if len(group_columns(sample)[1]) > 0.6 * sample.shape[1]:
            return self
        order, starts = group_columns(self.values)
        return Rows(self.values[:, order[starts]], np.add.reduceat(self.weight[order], starts))


@dataclass(frozen=True)
class Likelihood:
    """With s the sum of the used rows, and M_g(b) = sum_c w_c exp(x_c'b) over the nodes of stratum g:

    conditional logit   log L(b) = s'b - sum_g n_g log M_g(b),  with n_g uses in stratum g
    Poisson             log L(b) = s'b - M(b),                  with one stratum
    """

    used_sum: Floats
    used_counts: tuple[float, ...]
    nodes: Floats  # terms by nodes
    log_weight: Floats
    poisson: bool = False
    starts: tuple[int, ...] = (0,)  # The first node of each stratum.

    @property
    def strata(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise([*self.starts, len(self.log_weight)])]

    def __call__(self, draws: Floats) -> Floats:
        """log L at each row of `draws`."""
        masses = [log_mass(draws, self.nodes[:, stratum], self.log_weight[stratum]) for stratum in self.strata]
        return self.given_log_mass(draws, np.array(masses))

    def given_log_mass(self, draws: Floats, masses: Floats) -> Floats:
        """`masses` is log M as strata by draws."""
        if self.poisson:
            return draws @ self.used_sum - np.exp(np.minimum(masses[0], 600.0))
        return draws @ self.used_sum - np.array(self.used_counts) @ masses

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        """The gradient of log L and its negative Hessian."""
        gradient, curvature = self.used_sum, np.zeros((len(b), len(b)))
        for count, stratum in zip(self.used_counts, self.strata, strict=True):
            nodes = self.nodes[:, stratum]
            share = b @ nodes + self.log_weight[stratum]
            peak, total = exp_in_place(share), share.sum()
            mean = nodes @ share / total
            centred = nodes - mean[:, None]
            spread = (centred * share) @ centred.T / total
            if self.poisson:
                count, spread = total * np.exp(min(float(peak), 300.0)), spread + np.outer(mean, mean)
            gradient, curvature = gradient - count * mean, curvature + count * spread
        return gradient, curvature

    def with_terms(self, mapping: Floats) -> "Likelihood":
        """The same likelihood for the terms `mapping @ x`."""
        return replace(self, used_sum=mapping @ self.used_sum, nodes=mapping @ self.nodes)


@dataclass(frozen=True)
class Component:
    """One part of an animal's likelihood, which is the mean over its parts m of L_m(b) / Z_m.

    Each imputed path is a part, and Z_m is the integral of L_m times the working prior, so that every path counts
    equally in stage one. Other models have one part.
    """

    likelihood: Likelihood
    log_evidence: float
    centre: Floats  # Its posterior mean under the working prior.


def log_mass(draws: Floats, nodes: Floats, log_weight: Floats) -> Floats:
    """log sum_c w_c exp(x_c'b) at each row b of `draws`."""
    result = np.empty(len(draws))
    step = max(4, BLOCK_VALUES // len(log_weight))
    nodes = np.vstack([nodes, log_weight])
    padded = np.column_stack([draws, np.ones(len(draws))])
    for start in range(0, len(draws), step):
        intensity = padded[start : start + step] @ nodes
        peak = exp_in_place(intensity)
        result[start : start + step] = peak + np.log(intensity.sum(axis=1))
    return result
