"""Reading a model in which an animal chooses among what is available, in proportion to exp(x'b)."""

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


@dataclass(frozen=True)
class RelativeSelection(Surface):
    """exp(x'b), over its mean in what was available."""

    meaning: ClassVar[str] = "Relative selection (1 is the mean of what was available)"

    log_mean: np.ndarray  # animals by draws
    # A scarce class that no animal used may by its prior be thousands of times better than the rest. In such draws it
    # would set the mean, and so the interval of every other cell. For those cells it counts at its central estimate.
    unsettled: np.ndarray
    steady_log_mean: np.ndarray

    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        logs = rows[0].T @ self.coefficients[animal].T - self.steady_log_mean[animal]
        logs[rows[0][self.unsettled].any(axis=0)] += self.steady_log_mean[animal] - self.log_mean[animal]
        return np.exp(logs.clip(-60, 60))


class SelectionReader(HabitatReader):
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
        """An intercept, or a term of movement alone, says nothing of selection."""
        return self.terms.involves_habitat(self.terms.column(term))

    def effects(self) -> Iterator[Effect]:
        return (Effect(name, self.words, self.log_ratio) for name in self.terms.ranges)

    def surface(
        self, coefficients: np.ndarray, held: Conditions, available: Iterable[Availability], unsettled: np.ndarray
    ) -> Surface:
        none = np.zeros(len(self.terms.columns))
        rows, shares = zip(*((self.rows_as_mapped(own, held), own.shares(none)) for own in available), strict=True)
        log_share = np.log(np.maximum(np.concatenate(shares) / len(shares), 1e-300))
        b = coefficients * self.terms.is_habitat
        nodes = np.hstack(rows)
        steady = log_mean = np.array([log_mass(each, nodes, log_share)[:, 0] for each in b])
        if (held_still := nodes * nodes[unsettled].any(axis=0)).any():
            steady = np.array(
                [log_mass(each, nodes - held_still, log_share + each.mean(axis=0) @ held_still)[:, 0] for each in b]
            )
        return RelativeSelection(self.terms, held, b, log_mean, unsettled, steady)

    def rows_as_mapped(self, own: Availability, held: Conditions) -> np.ndarray:
        """The terms of what was available to an animal, with all that is no layer held as it is in the map."""
        if not len(own.layer_values):
            return own.rows
        sampled = dict(zip(self.terms.ranges, own.layer_values, strict=True))
        layers = {name: sampled[name] for name in self.terms.mapped_layers}
        return self.terms.matrix(self.terms.scope({**held, **layers}), own.layer_values.shape[1:])

    def check_validation(self) -> None:
        if not self.terms.is_habitat.any():
            raise InputError("The formula has no habitat term to validate.")

    def score(self, animal: str, own: Availability, predicted: Prediction, rng: np.random.Generator) -> Scores:
        b, even = predicted.mean * self.terms.is_habitat, own.shares(0 * predicted.mean)
        # Each use is a choice within its stratum, so its score counts against the mean score of that stratum.
        scores = b @ own.available
        usual = (scores * even.reshape(scores.shape)).sum(axis=1) * len(scores)
        boyce = boyce_index(b @ own.used - usual, (scores - usual[:, None]).ravel(), even)
        return Scores({"boyce": boyce}, self._calibration(own, even, predicted.possible, rng))

    def _calibration(
        self, own: Availability, even: np.ndarray, possible: np.ndarray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Used-habitat calibration: each term's distribution at the fixes, against what the others predict for it."""
        habitat, rows, uses = self.terms.is_habitat, own.rows, own.used.shape[1]
        predicted = np.array([own.shares(b * habitat) for b in possible])
        curves = []
        for place in np.flatnonzero(habitat & (np.ptp(rows, axis=1) > 0)):
            cuts = quantile_cuts(rows[place], even + predicted.mean(axis=0), DECILES)
            below = rows[place][:, None] <= cuts
            low, high = np.percentile(rng.binomial(uses, (predicted @ below).clip(0, 1)) / uses, [2.5, 97.5], axis=0)
            observed = (own.used[place][:, None] <= cuts).mean(axis=0)
            curve = {"x": cuts, "observed": observed, "baseline": even @ below, "low": low, "high": high}
            curves.append(pd.DataFrame(curve).assign(term=self.terms.columns[place].name))
        return pd.concat(curves) if curves else pd.DataFrame(columns=CURVE_COLUMNS, dtype=float)
