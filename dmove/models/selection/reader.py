"""The results of a model in which an animal chooses among what is available, in proportion to exp(x'b)."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.inference.likelihood import log_mass
from dmove.models.fitted.availability import Availability
from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.habitat_reader import CalibrationAxes, HabitatReader, Surface
from dmove.models.fitted.scores import CURVE_COLUMNS, Prediction, Scores, boyce_index, quantile_cuts
from dmove.models.fitted.terms import Conditions

DECILES = np.linspace(0.1, 0.9, 9)
MAX_LOG_SELECTION = 60  # In either direction, so that a map's values fit single precision.


@dataclass(frozen=True)
class RelativeSelection(Surface):
    """A map of exp(x'b), divided by its mean over what was available.

    A scarce class that no animal used may by its prior be thousands of times better than the rest. In such draws it
    would set the mean, and so the interval of every other cell. For those cells it counts at its central estimate.

    Attributes:
        log_mean: The log of the mean, (animals, draws).
        unsettled: Which terms belong to classes whose size the prior sets.
        steady_log_mean: The same log mean, with those classes at their central estimates.
    """

    meaning: ClassVar[str] = "Relative selection (1 is the mean of what was available)"

    log_mean: np.ndarray
    unsettled: np.ndarray
    steady_log_mean: np.ndarray

    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return the relative selection, (cells, draws). `rows` is (1, terms, cells)."""
        matrix = rows[0]
        steady_log_mean = self.steady_log_mean[animal]
        log_selection = matrix.T @ self.coefficients[animal].T - steady_log_mean
        in_unsettled_class = matrix[self.unsettled].any(axis=0)
        log_selection[in_unsettled_class] += steady_log_mean - self.log_mean[animal]
        return np.exp(log_selection.clip(-MAX_LOG_SELECTION, MAX_LOG_SELECTION))


class SelectionReader(HabitatReader):
    """The effects, maps and validation that all models of selection share."""

    ratio_name = "Relative selection"
    score_meanings: ClassVar[Mapping[str, str]] = {
        "boyce": "1 if the other animals rank this one's habitat perfectly, about 0 if no better than chance."
    }
    calibration_axes = CalibrationAxes("Share at or below a value, or in a class")

    words: ClassVar[Words] = Words(
        ("{who} select{s} {what}.", "{who} avoid{s} {what}.", "No clear selection."),
        ("selected", "avoided", "not clear"),
        "Against {other}, {one} is {ratio} as likely to be used.",
    )

    def has_finding(self, term: str) -> bool:
        """Return whether a term involves habitat. An intercept, or movement alone, says nothing of selection."""
        return self.terms.involves_habitat(self.terms.column(term))

    def effects(self) -> Iterator[Effect]:
        """Yield the effect of each layer on selection."""
        for name in self.terms.ranges:
            yield Effect(name, self.words, self.log_ratio)

    def surface(
        self,
        coefficients: np.ndarray,
        held: Conditions,
        available: Iterable[Availability],
        unsettled: np.ndarray,
    ) -> Surface:
        """Return the map of relative selection. In the mean that scales it, all animals' samples count alike."""
        no_selection = np.zeros(len(self.terms.columns))
        matrices = []
        shares = []
        for sample in available:
            matrices.append(self._mapped_matrix(sample, held))
            shares.append(sample.shares(no_selection))
        matrix = np.hstack(matrices)
        share = np.concatenate(shares) / len(shares)
        log_share = np.log(np.maximum(share, 1e-300))

        habitat_coefficients = coefficients * self.terms.is_habitat
        log_mean = np.array([log_mass(draws, matrix, log_share)[:, 0] for draws in habitat_coefficients])
        steady_log_mean = log_mean
        unsettled_rows = matrix * matrix[unsettled].any(axis=0)
        if unsettled_rows.any():
            settled_rows = matrix - unsettled_rows
            log_means = []
            for draws in habitat_coefficients:
                at_central_estimate = draws.mean(axis=0) @ unsettled_rows
                log_means.append(log_mass(draws, settled_rows, log_share + at_central_estimate)[:, 0])
            steady_log_mean = np.array(log_means)
        return RelativeSelection(self.terms, held, habitat_coefficients, log_mean, unsettled, steady_log_mean)

    def _mapped_matrix(self, sample: Availability, held: Conditions) -> np.ndarray:
        """Return the design matrix of the available rows, with all that is no layer held as it is in the map."""
        if len(sample.layer_values) == 0:
            return sample.rows
        sampled = dict(zip(self.terms.ranges, sample.layer_values, strict=True))
        layers = {name: sampled[name] for name in self.terms.mapped_layers}
        variables = self.terms.scope({**held, **layers})
        return self.terms.matrix(variables, sample.layer_values.shape[1:])

    def check_validation(self) -> None:
        """Refuse a formula that has no habitat term."""
        if not self.terms.is_habitat.any():
            raise InputError("The formula has no habitat term to validate.", code="nothing-to-validate")

    def score(self, animal: str, sample: Availability, predicted: Prediction, rng: np.random.Generator) -> Scores:
        """Return the Boyce index and the calibration curves of one animal, as the others predict it."""
        b = predicted.mean * self.terms.is_habitat
        available_share = sample.shares(np.zeros_like(b))
        scores = b @ sample.available  # (strata, rows)
        # Each use is a choice within its stratum, so its score counts against the mean score of that stratum.
        stratum_mean = (scores * available_share.reshape(scores.shape)).sum(axis=1) * len(scores)
        used_score = b @ sample.used - stratum_mean
        available_score = (scores - stratum_mean[:, None]).ravel()
        boyce = boyce_index(used_score, available_score, available_share)
        curves = self._calibration_curves(sample, available_share, predicted.draws, rng)
        return Scores({"boyce": boyce}, curves)

    def _calibration_curves(
        self,
        sample: Availability,
        available_share: np.ndarray,
        predictive_draws: np.ndarray,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Return used-habitat calibration curves: each term's distribution at the uses, and that predicted for it."""
        is_habitat = self.terms.is_habitat
        matrix = sample.rows
        use_count = sample.used.shape[1]
        predicted_share = np.array([sample.shares(b * is_habitat) for b in predictive_draws])
        cut_weight = available_share + predicted_share.mean(axis=0)
        varies = np.ptp(matrix, axis=1) > 0

        curves = []
        for term in np.flatnonzero(is_habitat & varies):
            cuts = quantile_cuts(matrix[term], cut_weight, DECILES)
            is_below = matrix[term][:, None] <= cuts
            probability_below = (predicted_share @ is_below).clip(0, 1)
            simulated = rng.binomial(use_count, probability_below) / use_count
            low, high = np.percentile(simulated, [2.5, 97.5], axis=0)
            curve = {
                "x": cuts,
                "observed": (sample.used[term][:, None] <= cuts).mean(axis=0),
                "baseline": available_share @ is_below,
                "low": low,
                "high": high,
                "term": self.terms.columns[term].name,
            }
            curves.append(pd.DataFrame(curve))
        if not curves:
            return pd.DataFrame(columns=CURVE_COLUMNS, dtype=float)
        return pd.concat(curves)
