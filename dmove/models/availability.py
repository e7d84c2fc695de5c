"""An animal's stored samples of what it used and what was available, in the study's terms."""

from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import softmax
from dmove.runs.animal_group import read_animal

from .terms import Terms


@dataclass(frozen=True)
class Availability:
    used: np.ndarray  # terms by uses
    available: np.ndarray  # strata by terms by rows
    log_weight: np.ndarray
    layers: dict[str, np.ndarray]  # For step selection, the layers' own values in `rows`.

    @classmethod
    def read(cls, address: str, terms: Terms) -> "Availability":
        fit = read_animal(address, extras=("used", "available", "available_layers"))
        names = [column.name for column in terms.columns]
        place = np.eye(len(names))[:, [names.index(term) for term in fit.stage_one.terms]]
        table = fit.arrays["available"][1]
        layers = fit.arrays.get("available_layers", ((), np.empty(0)))[1]
        by_name = {name: values.ravel() for name, values in zip(fit.details["layers"], layers, strict=False)}
        return cls(place @ fit.arrays["used"][1], place @ table[:, :-1], table[:, -1], by_name)

    def shares(self, b: np.ndarray) -> np.ndarray:
        """Each available row's share of all uses under the coefficients b."""
        return softmax(b @ self.available + self.log_weight).ravel() / len(self.available)

    @property
    def rows(self) -> np.ndarray:
        """The available rows of all strata, as terms by rows."""
        return self.available.transpose(1, 0, 2).reshape(self.available.shape[1], -1)
