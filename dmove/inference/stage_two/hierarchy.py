"""The model that stage two samples: the union of the units' terms, their shared scale, the levels and the prior."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.dependence.widening import Widening, is_two_sided, widened
from dmove.inference.nesting import Nesting, summed
from dmove.inference.stage_one.animal import Moments, StageOne

from .levels import stacked
from .prior import Hyperprior, Prior, TermMoments, resolve, standardizing_matrix

LEAST_ERROR = 1e-6  # As a share of the units' own variance. It keeps the covariance of shared errors invertible.


@dataclass(frozen=True)
class Predictors:
    """The units' predictors as typed. Each of `groups` is a row of them at which to report the mean."""

    values: Floats  # units by predictors
    names: tuple[str, ...] = ()
    numeric: tuple[bool, ...] = ()
    groups: dict[str, Floats] = field(default_factory=dict)


class Hierarchy:
    """The prior applies to `to_standard @ b`, for coefficients b of the terms as typed.

    If the fixes are dependent, `units` holds their stage ones as widened for the error that they do not share.
    """

    def __init__(
        self,
        units: Sequence[StageOne],
        terms: Sequence[str],
        prior: Prior,
        predictors: Predictors,
        nesting: Nesting | None = None,
        fixed: Collection[str] = (),
    ) -> None:
        self.units, self.terms, self.predictors = units, tuple(terms), predictors
        self.nesting = nesting or Nesting.flat(len(units))
        self.varies: Bools = np.array([term not in fixed for term in terms], dtype=bool)
        position = {term: index for index, term in enumerate(terms)}
        self.columns: list[Ints] = [np.array([position[term] for term in unit.terms], dtype=int) for unit in units]
        self.widening = Widening.of(units, self.columns, self.varies, self.nesting.above)
        if self.widening is not None:
            inflations = (row[columns] for row, columns in zip(self.widening.unshared, self.columns, strict=True))
            self.units = [widened(*each) for each in zip(units, inflations, strict=True)]
        self.informed: Bools = self.table([unit.informed for unit in units]).astype(bool)
        self.prior: Hyperprior = resolve(prior, terms, self.varies, 1 + len(predictors.names))
        self.has_likelihoods = all(unit.components for unit in units)

        self.to_standard: Floats = np.eye(len(terms))
        moments = [unit.moments for unit in units if unit.moments is not None]
        self.standardized = prior.standardize and len(moments) == len(units)
        standardizer = self._standardizer(moments) if len(moments) == len(units) else self.to_standard
        self.used_sd = standardizer.diagonal()
        if self.standardized:
            self.to_standard = standardizer
        self.to_typed = np.linalg.inv(self.to_standard)
        self.levels = stacked(self.nesting, [] if self.widening is None else self._shared_errors(self.widening))

        # Predictors are centred, so that mu is the mean of the study's animals whether or not there are any.
        self._predictor_mean = self.nesting.share @ predictors.values
        sd = np.sqrt(self.nesting.share @ np.square(predictors.values - self._predictor_mean))
        scaled = np.array(predictors.numeric, dtype=bool) & prior.standardize & (np.ptp(predictors.values, axis=0) > 0)
        self.predictor_scale = np.where(scaled, sd, 1.0)
        self.design = self.design_rows(predictors.values)

    def unit_means(self, unit: int, coefficients: Floats, effects: Floats) -> Floats:
        """About which a unit varies, in each of some states."""
        return self.design[unit] @ coefficients + effects[..., [each.rows[unit] for each in self.levels], :].sum(
            axis=-2
        )

    @cached_property
    def variances(self) -> Floats:
        """The covariance of each unit's own draws, as units by terms by terms; zero where it says nothing."""
        found = np.zeros((len(self.units), len(self.terms), len(self.terms)))
        for own, one, columns in zip(found, self.units, self.columns, strict=True):
            if len(informed := columns[one.informed]):
                own[np.ix_(informed, informed)] = np.cov(one.draws[:, one.informed], rowvar=False)
        return found

    @cached_property
    def two_sided(self) -> Bools:
        """Which terms each unit's data bound from both sides."""
        return self.table([is_two_sided(one) for one in self.units]).astype(bool)

    def _shared_errors(self, widening: Widening) -> list[Floats]:
        """For each level, the covariance of the error that each node's units share. Precise units count most."""
        found = []
        for owner, shared in zip(self.nesting.above, widening.shared, strict=False):
            variance = self.variances.diagonal(axis1=1, axis2=2)
            precision = self.two_sided / np.where(self.two_sided, variance, 1)
            total = np.maximum(summed(precision, owner), 1e-300)
            scale = np.sqrt(precision / total[owner] * shared / widening.unshared)
            least = LEAST_ERROR / np.maximum(precision.max(axis=0), np.square(self.to_standard.diagonal()))
            found.append(
                summed(scale[..., None] * self.variances * scale[:, None], owner) + np.diag(least * self.varies)
            )
        return found

    def design_rows(self, values: Floats) -> Floats:
        """z for each row of predictors as typed."""
        return np.column_stack([np.ones(len(values)), (values - self._predictor_mean) / self.predictor_scale])

    def table(self, per_unit: Sequence[Floats | Bools]) -> Floats:
        """Each unit's values for its own terms, as units by terms; zero for a term that it never met."""
        table = np.zeros((len(self.units), len(self.terms)))
        for row, columns, values in zip(table, self.columns, per_unit, strict=True):
            row[columns] = values
        return table

    def _standardizer(self, moments: list[Moments]) -> Floats:
        """Return the matrix that takes coefficients as typed to those of the standardised terms."""
        stacked_moments = TermMoments(
            uses=np.array([unit.count for unit in moments]),
            mean=self.table([unit.mean for unit in moments]),
            sd=self.table([unit.sd for unit in moments]),
            available_sd=self.table([unit.available_sd for unit in moments]),
            indicator=self.table([unit.indicator for unit in moments]),
        )
        has_intercept = self.units[0].components[0].likelihood.has_intercept
        intercept = int(self.columns[0][0]) if has_intercept else None
        return standardizing_matrix(stacked_moments, intercept, self.varies)

    def starting_beta(self, chains: int, rng: np.random.Generator) -> Floats:
        """A different stage-one draw of each unit for each chain, as typed. A fixed term starts at their median."""
        beta = np.array(
            [
                self.table([each.draws[rng.integers(len(each.draws))] * each.informed for each in self.units])
                for _ in range(chains)
            ]
        )
        for term in np.flatnonzero(~self.varies & self.informed.any(axis=0)):
            beta[..., term] = np.median(beta[:, self.informed[:, term], term], axis=1, keepdims=True)
        return beta
