"""The log-linear likelihood of one animal, as a sum over weighted nodes."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, exp_in_place, group_columns, softmax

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
    """With s the sum of the n used rows, and M(b) = sum_c w_c exp(x_c'b) over the nodes:

    conditional logit   log L(b) = s'b - n log M(b)
    Poisson             log L(b) = s'b - M(b)
    """

    used_sum: Floats
    used_count: float
    nodes: Floats  # terms by nodes
    log_weight: Floats
    poisson: bool = False

    def __call__(self, draws: Floats) -> Floats:
        """log L at each row of `draws`."""
        return self.given_log_mass(draws, self.log_mass(draws))

    def given_log_mass(self, draws: Floats, log_mass: Floats) -> Floats:
        if self.poisson:
            return draws @ self.used_sum - np.exp(np.minimum(log_mass, 600.0))
        return draws @ self.used_sum - self.used_count * log_mass

    def log_mass(self, draws: Floats) -> Floats:
        """log M at each row of `draws`."""
        result = np.empty(len(draws))
        step = max(4, BLOCK_VALUES // len(self.log_weight))
        nodes = np.vstack([self.nodes, self.log_weight])
        padded = np.column_stack([draws, np.ones(len(draws))])
        for start in range(0, len(draws), step):
            intensity = padded[start : start + step] @ nodes
            peak = exp_in_place(intensity)
            result[start : start + step] = peak + np.log(intensity.sum(axis=1))
        return result

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        """The gradient of log L and its negative Hessian."""
        share = softmax(b @ self.nodes + self.log_weight)
        mean = self.nodes @ share
        centred = self.nodes - mean[:, None]
        covariance = (centred * share) @ centred.T
        if not self.poisson:
            return self.used_sum - self.used_count * mean, self.used_count * covariance
        mass = np.exp(min(self.log_mass(b[None])[0], 300.0))
        return self.used_sum - mass * mean, mass * (covariance + np.outer(mean, mean))

    def with_terms(self, mapping: Floats) -> "Likelihood":
        """The same likelihood for the terms `mapping @ x`."""
        return replace(self, used_sum=mapping @ self.used_sum, nodes=mapping @ self.nodes)
