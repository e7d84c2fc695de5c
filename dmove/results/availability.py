"""An animal's stored samples of what it used and what was available, in the study's terms."""

from dataclasses import dataclass

import numpy as np

from ..inference.arrays import softmax
from ..runs.animal_group import read_animal
from .terms import Terms


@dataclass(frozen=True)
class Availability:
    used: np.ndarray  # terms by uses
    available: np.ndarray  # strata by terms by rows
    log_weight: np.ndarray

    @classmethod
    def read(cls, address: str, terms: Terms) -> "Availability":
        fit = read_animal(address, extras=("used", "available"))
        names = [column.name for column in terms.columns]
        place = np.eye(len(names))[:, [names.index(term) for term in fit.stage_one.terms]]
        table = fit.arrays["available"][1]
        available, log_weight = place @ table[:, :-1], table[:, -1]
        if terms.kind != "ssf":
            return cls(place @ fit.arrays["used"][1], available, log_weight)
        # What a step can reach is set by the animal's own way of moving.
        movement = place @ fit.stage_one.draws.mean(axis=0) * ~terms.is_habitat
        return cls(available[:, :, 0].T, available, log_weight + movement @ available)

    def shares(self, b: np.ndarray) -> np.ndarray:
        """Each available row's share of all uses under the coefficients b."""
        return softmax(b @ self.available + self.log_weight).ravel() / len(self.available)

    @property
    def rows(self) -> np.ndarray:
        """The available rows of all strata, as terms by rows."""
        return self.available.transpose(1, 0, 2).reshape(self.available.shape[1], -1)
