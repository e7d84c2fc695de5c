"""The model that stage two samples: the union of the animals' terms, their shared scale, and the prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.dependence.widening import Widening, widened
from dmove.inference.stage_one.animal import Moments, StageOne

from .prior import Hyperprior, Prior, resolve


@dataclass(frozen=True)
class Predictors:
    """Animal-level predictors as typed. Each of `groups` is a row of them at which to report the mean."""

    values: Floats  # animals by predictors
    names: tuple[str, ...] = ()
    numeric: tuple[bool, ...] = ()
    groups: dict[str, Floats] = field(default_factory=dict)


class Hierarchy:
    """The prior applies to `to_standard @ b`, for coefficients b of the terms as typed.

    If the fixes are dependent, `animals` holds their stage ones as widened for the error that they do not share.
    """

    def __init__(self, animals: Sequence[StageOne], terms: Sequence[str], prior: Prior, predictors: Predictors) -> None:
        self.animals, self.terms, self.predictors = animals, tuple(terms), predictors
        position = {term: index for index, term in enumerate(terms)}
        self.columns: list[Ints] = [
            np.array([position[term] for term in animal.terms], dtype=int) for animal in animals
        ]
        self.widening = Widening.of(animals, self.columns, len(terms))
        if self.widening is not None:
            inflations = (row[columns] for row, columns in zip(self.widening.unshared, self.columns, strict=True))
            self.animals = [widened(*each) for each in zip(animals, inflations, strict=True)]
        self.informed: Bools = self.table([animal.informed for animal in animals]).astype(bool)
        self.prior: Hyperprior = resolve(prior, terms, 1 + len(predictors.names))
        self.has_likelihoods = all(animal.components for animal in animals)

        self.to_standard: Floats = np.eye(len(terms))
        moments = [animal.moments for animal in animals if animal.moments is not None]
        self.standardized = prior.standardize and len(moments) == len(animals)
        standardizer = self._standardizer(moments) if len(moments) == len(animals) else self.to_standard
        self.used_sd = standardizer.diagonal()
        if self.standardized:
            self.to_standard = standardizer
        self.to_typed = np.linalg.inv(self.to_standard)

        # Predictors are centred, so that mu is the mean of the study's animals whether or not there are any.
        self._predictor_mean = predictors.values.mean(axis=0)
        scaled = np.array(predictors.numeric, dtype=bool) & prior.standardize & (np.ptp(predictors.values, axis=0) > 0)
        self.predictor_scale = np.where(scaled, predictors.values.std(axis=0), 1.0)
        self.design = self.design_rows(predictors.values)

    def design_rows(self, values: Floats) -> Floats:
        """z for each row of predictors as typed."""
        return np.column_stack([np.ones(len(values)), (values - self._predictor_mean) / self.predictor_scale])

    def table(self, per_animal: Sequence[Floats | Bools]) -> Floats:
        """Each animal's values for its own terms, as animals by terms; zero for a term that it never met."""
        table = np.zeros((len(self.animals), len(self.terms)))
        for row, columns, values in zip(table, self.columns, per_animal, strict=True):
            row[columns] = values
        return table

    def _standardizer(self, moments: list[Moments]) -> Floats:
        """For terms (x - m) / s, the coefficients are b s, and an intercept gains m'b."""
        share = np.array([each.count for each in moments]) / (sum(each.count for each in moments) or 1)
        means = self.table([each.mean for each in moments])
        mean = share @ means
        sd = np.sqrt(share @ (self.table([each.sd for each in moments]) ** 2 + (means - mean) ** 2))
        # A term that is the same at every use, such as a slope within an unused class, is scaled by its SD over what
        # was available.
        available_sd = self.table([each.available_sd for each in moments]).max(axis=0)
        sd = np.where(sd > 1e-9 * np.abs(mean), sd, available_sd)
        numeric = ~self.table([each.indicator for each in moments]).any(axis=0) & (sd > 0)
        matrix = np.diag(np.where(numeric, sd, 1.0))
        if self.animals[0].components[0].likelihood.has_intercept:
            matrix[self.columns[0][0], numeric] = mean[numeric]
        return matrix

    def starting_beta(self, chains: int, rng: np.random.Generator) -> Floats:
        """A different stage-one draw of each animal for each chain, as typed."""
        return np.array(
            [
                self.table([each.draws[rng.integers(len(each.draws))] * each.informed for each in self.animals])
                for _ in range(chains)
            ]
        )
