"""How long an animal stays in a cell: on a map, and as a test of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from dmove.formulas.expressions import Scope
from dmove.models.fitted.availability import Availability
from dmove.models.fitted.habitat_reader import Surface
from dmove.models.fitted.scores import Prediction, Scores, boyce_index, quantile_cuts
from dmove.models.fitted.terms import Conditions

from .crossings import DIRECTIONS
from .terms import MoveTerms


@dataclass(frozen=True)
class ResidenceTime(Surface):
    """A stay lasts 1 / (the sum of exp(x'b) over the open ways out) hours."""

    meaning: ClassVar[str] = "Hours spent in a cell before leaving it"
    scale = "positive"
    neighbours: ClassVar[Sequence[Sequence[int]]] = DIRECTIONS.tolist()

    terms: MoveTerms

    def scopes(self, here: Conditions, neighbours: Sequence[Conditions]) -> list[Scope]:
        return [self.terms.scope({**self.held, **here}, there) for there in neighbours]

    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        rates = np.exp((rows.mT @ self.coefficients[animal].T).clip(-60, 60))
        return 1 / (rates * usable[..., None]).sum(axis=0)


def score_stays(own: Availability, moves: float, predicted: Prediction, rng: np.random.Generator) -> Scores:
    """Hours per move, in five bins of the predicted rate.

    The rows' weights count each hour once for each of a cell's four ways out, so they are divided by four.
    """
    (mean, possible), rows, hours = predicted, own.rows, np.exp(own.log_weight.ravel())
    cuts = quantile_cuts(mean @ rows, hours, np.arange(1, 5) / 5)
    member = np.searchsorted(cuts, mean @ rows)[:, None] == np.arange(len(cuts) + 1)
    made = (
        np.bincount(np.searchsorted(cuts, mean @ own.used), minlength=len(cuts) + 1) * moves / max(1, own.used.shape[1])
    )
    kept = member.any(axis=0)
    member, made = member[:, kept], made[kept]
    exposed = hours @ member / 4
    expected = (hours * np.exp(np.minimum(np.vstack([mean, possible]) @ rows, 20))) @ member
    most, fewest = np.percentile(rng.poisson(expected[1:]), [97.5, 2.5], axis=0)
    # A bin without moves counts as having half of one, so that its stay is finite.
    stays = {"x": expected[0], "observed": made, "low": most, "high": fewest}
    curves = pd.DataFrame({name: exposed / np.maximum(count, 0.5) for name, count in stays.items()})
    scores = {
        "residence_hours": exposed.sum() / max(moves, 0.5),
        "predicted_hours": exposed.sum() / expected[0].sum(),
        "rank_correlation": boyce_index(mean @ own.used, mean @ rows, hours),
    }
    return Scores(scores, curves.assign(term="residence time (h)", baseline=curves["x"]))
