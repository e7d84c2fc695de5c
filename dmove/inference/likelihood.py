"""The log-linear likelihood of one animal, as a sum over weighted nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Ints, exp_in_place, group_columns

# Values of x'b held at once; this many stay in the processor's cache.
BLOCK_VALUES = 1 << 17
# Single precision leaves an error of about 1e-7 in log M, and up to this many uses keep that under 0.005 in log L.
MOST_SINGLE_USES = 20_000


@dataclass(frozen=True)
class Rows:
    """Weighted rows of a design. `values` is terms by rows, so that each term is contiguous."""

    values: Floats
    weight: Floats

    def slices(self, most: int) -> Iterator["Rows"]:
        """Parts of about equal size."""
        count = len(self.weight)
        parts = -(-count // most)
        for part in range(parts):
            own = slice(part * count // parts, (part + 1) * count // parts)
            yield Rows(self.values[:, own], self.weight[own])

    def merged(self) -> "Rows":
        """Sum the weights of equal rows, unless a first look shows few to be equal."""
        sample = self.values[:, :: max(1, len(self.weight) // 512)]
        if len(group_columns(sample)[1]) > 0.6 * sample.shape[1]:
            return self
        order, starts = group_columns(self.values)
        return Rows(self.values[:, order[starts]], np.add.reduceat(self.weight[order], starts))


@dataclass(frozen=True)
class Likelihood:
    """A log-linear likelihood, whose normalising constants are sums over weighted rows of the design matrix.

    Stratum g has n_g uses, and rows c with the terms x_c and the weights w_c. With s the sum of x over all uses,

        M_g(b) = sum over the rows c of stratum g of w_c exp(x_c'b)

        conditional logit   log L(b) = s'b - sum_g n_g log M_g(b)
        Poisson             log L(b) = s'b - M(b),   with one stratum, and an intercept as the first term

    The first form also serves as a surrogate for likelihoods of other kinds, with counts n_g of either sign.

    Attributes:
        used_sum: s.
        used_counts: Each n_g.
        nodes: The rows x_c, which are the quadrature points of M, as (terms, rows), stratum after stratum.
        log_weight: Each log w_c.
        poisson: Whether it has the Poisson form.
        of_rates: Whether it is a surrogate for a model of rates, whose first term is an intercept.
    """

    used_sum: Floats
    used_counts: tuple[float, ...]
    nodes: Floats
    log_weight: Floats
    poisson: bool = False
    of_rates: bool = False

    @property
    def has_intercept(self) -> bool:
        """Whether the first term is an intercept."""
        return self.poisson or self.of_rates

    @property
    def rows(self) -> int:
        """The number of rows in each stratum; all have the same."""
        return len(self.log_weight) // len(self.used_counts)

    def __call__(self, draws: Floats) -> Floats:
        """Return log L at each row b of `draws`."""
        if len(draws) == 1:
            # One point, as in Newton's line search, needs double precision, which `log_mass` may not use.
            b = draws[0]
            summands = (b @ self.nodes + self.log_weight).reshape(-1, self.rows)  # log (w_c exp(x_c'b)), by stratum
            largest = exp_in_place(summands)  # Each summand becomes exp(summand - the largest of its stratum).
            log_m = (largest + np.log(summands.sum(axis=1)))[:, None]
        else:
            # This is the same sum, arranged for speed.
            uses = sum(map(abs, self.used_counts))
            log_m = log_mass(draws, self.nodes, self.log_weight, len(self.used_counts), uses).T
        return self.given_log_mass(draws, log_m)

    def given_log_mass(self, draws: Floats, log_m: Floats) -> Floats:
        """Return log L at each row b of `draws`, given log M_g(b) as (strata, draws)."""
        used = draws @ self.used_sum  # s'b
        if self.poisson:
            return used - np.exp(np.minimum(log_m[0], 600.0))  # The cap only prevents overflow.
        return used - np.array(self.used_counts) @ log_m

    def derivatives(self, b: Floats) -> tuple[Floats, Floats]:
        """The gradient of log L and its negative Hessian, made `positive` if a count is negative."""
        share = (b @ self.nodes + self.log_weight).reshape(-1, self.rows)
        peak = exp_in_place(share)
        total, nodes = share.sum(axis=1), self.nodes.reshape(len(b), *share.shape)
        share /= total[:, None]
        counts = total * np.exp(np.minimum(peak, 300.0)) if self.poisson else np.array(self.used_counts)
        means = np.einsum("tsr,sr->ts", nodes, share)
        centred = (nodes if self.poisson else nodes - means[..., None]).reshape(self.nodes.shape)
        curvature = (centred * (share * counts[:, None]).ravel()) @ centred.T
        return self.used_sum - means @ counts, curvature if counts.min() >= 0 else positive(curvature)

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


def positive(curvature: Floats) -> Floats:
    """With the signs of its negative eigenvalues turned, so that Newton's steps and normal guides still work."""
    scale = np.sqrt(np.abs(curvature.diagonal()))
    scale = np.outer(scale, scale)
    values, axes = np.linalg.eigh(curvature / np.where(scale > 0, scale, 1))
    return (axes * np.abs(values)) @ axes.T * scale


def log_mass(draws: Floats, nodes: Floats, log_weight: Floats, strata: int = 1, uses: float = np.inf) -> Floats:
    """log sum_c w_c exp(x_c'b), as rows b of `draws` by strata. `uses` multiplies it later, so sets the precision.

    Most of stage one's time goes here. Each term is split into its value at the mean draw and a change that is
    small, so that the change can be taken in single precision, and usually needs no guard against overflow.
    """
    centre = draws.mean(axis=0)
    # NumPy sums short runs slowly, so the strata are laid side by side: terms by rows by strata.
    base = (centre @ nodes + log_weight).reshape(strata, -1).T
    nodes = nodes.reshape(len(nodes), strata, len(log_weight) // strata).mT
    origin, peak = nodes[:, base.argmax(axis=0), np.arange(strata)], base.max(axis=0)
    offsets, changes = nodes - origin[:, None], draws - centre
    farthest = (np.abs(changes) @ np.abs(offsets).max(axis=(1, 2))).max()
    dtype: type[np.floating] = np.float32 if uses <= MOST_SINGLE_USES and farthest < 1e3 else np.float64
    table = np.concatenate([offsets, [base - peak]]).reshape(len(nodes) + 1, -1).astype(dtype)
    padded = np.column_stack([changes, np.ones(len(draws))]).astype(dtype)

    result = changes @ origin + peak
    totals, ones = np.empty(result.shape, dtype), np.ones(len(base), dtype)  # BLAS sums three times as fast.
    step = max(4, BLOCK_VALUES // len(log_weight))

    def sum_up(rows: Ints, guarded: bool) -> None:
        for part in (rows[start : start + step] for start in range(0, len(rows), step)):
            intensity = (padded[part] @ table).reshape(-1, *base.shape)
            if guarded:
                highest = intensity.max(axis=1)
                intensity -= highest[:, None]
                result[part] += highest
            np.exp(intensity, out=intensity)
            totals[part] = ones @ intensity if strata > 1 else intensity[..., 0] @ ones[:, None]

    with np.errstate(over="ignore", invalid="ignore"):
        sum_up(np.arange(len(draws)), guarded=False)
    # Each sum holds a one, from the row that the others are measured from, so it cannot underflow. Those that
    # overflowed are done again with a guard.
    sum_up(np.flatnonzero(~np.isfinite(totals).all(axis=1)), guarded=True)
    return result + np.log(totals, dtype=float)
