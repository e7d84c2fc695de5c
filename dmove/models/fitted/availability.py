"""An animal's samples of what it used and what was available. They are stored, so that validation needs no grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import softmax
from dmove.inference.likelihood import Rows
from dmove.models.job import AnimalFit
from dmove.store.zarr_arrays import Arrays

VALIDATION_ROWS = 5000
STORED_ARRAYS = ("used", "available", "available_layers")


def validation_arrays(used: np.ndarray, available: Rows, rng: np.random.Generator) -> Arrays:
    """The stored form, for a model with one stratum. The sample's weights keep their total."""
    values, weight = available.values, available.weight
    if len(weight) > VALIDATION_ROWS:
        marks = (np.arange(VALIDATION_ROWS) + rng.random()) * weight.sum() / VALIDATION_ROWS
        picked, counts = np.unique(
            np.searchsorted(np.cumsum(weight), marks).clip(max=len(weight) - 1), return_counts=True
        )
        values, weight = values[:, picked], counts * weight.sum() / VALIDATION_ROWS
    return {
        "available": (("stratum", "term_then_log_weight", "row"), np.vstack([values, np.log(weight)])[None]),
        "used": (("term", "use"), used[:, :: 1 + used.shape[1] // VALIDATION_ROWS]),
    }


@dataclass(frozen=True)
class Availability:
    """In the terms of the whole study. A stratum is a set of rows among which one use was chosen."""

    used: np.ndarray  # terms by uses
    available: np.ndarray  # strata by terms by rows
    log_weight: np.ndarray
    layer_values: np.ndarray  # layers by the columns of `rows`; empty unless the model stored them

    @classmethod
    def of(cls, fit: AnimalFit, terms: Sequence[str]) -> "Availability":
        place = np.eye(len(terms))[:, [terms.index(term) for term in fit.stage_one.terms]]
        table = fit.arrays["available"][1]
        layers = fit.arrays.get("available_layers", ((), np.empty(0)))[1]
        layer_values = layers.reshape(len(layers), table[:, -1].size)
        return cls(place @ fit.arrays["used"][1], place @ table[:, :-1], table[:, -1], layer_values)

    def shares(self, b: np.ndarray) -> np.ndarray:
        """Each available row's share of all uses under the coefficients b."""
        return softmax(b @ self.available + self.log_weight).ravel() / len(self.available)

    @property
    def rows(self) -> np.ndarray:
        """The available rows of all strata, as terms by rows."""
        return self.available.transpose(1, 0, 2).reshape(self.available.shape[1], -1)
