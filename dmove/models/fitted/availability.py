"""An animal's samples of what it used and what was available. They are stored, so that validation needs no grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmove.inference.arrays import softmax
from dmove.inference.likelihood import Rows
from dmove.models.job import AnimalFit
from dmove.store.zarr_arrays import Arrays

MAX_VALIDATION_ROWS = 5000  # Used rows, and available ones, of a model with one stratum.
STORED_ARRAYS = ("used", "available", "available_layers")


def sample_arrays(
    used: np.ndarray,
    available: np.ndarray,
    log_weight: np.ndarray,
    layers: np.ndarray | None = None,
) -> Arrays:
    """Return a validation sample in its stored form, which `Availability.of` reads.

    Args:
        used: The design matrix of some uses, (terms, uses).
        available: The design matrix of some available rows, (terms, strata, rows).
        log_weight: The log weights of those rows, (strata, rows).
        layers: Their raw layers, (layers, strata, rows), if the terms depend on more than the layers.
    """
    table = np.concatenate([available, [log_weight]]).swapaxes(0, 1)
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    arrays["available"] = (("stratum", "term_then_log_weight", "row"), table)
    if layers is not None:
        arrays["available_layers"] = (("layer", "stratum", "row"), layers)
    arrays["used"] = (("term", "use"), used)
    return arrays


def validation_arrays(used: np.ndarray, available: Rows, rng: np.random.Generator) -> Arrays:
    """Return the stored validation sample of a model with one stratum. `used` is (terms, uses)."""
    if len(available.weight) > MAX_VALIDATION_ROWS:
        available = _systematic_sample(available, MAX_VALIDATION_ROWS, rng)
    stride = 1 + used.shape[1] // MAX_VALIDATION_ROWS
    return sample_arrays(
        used=used[:, ::stride],
        available=available.values[:, None],
        log_weight=np.log(available.weight)[None],
    )


def _systematic_sample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """Return at most `size` rows, drawn in proportion to their weights. The weights keep their total."""
    total = rows.weight.sum()
    marks = (np.arange(size) + rng.random()) * total / size
    drawn = np.searchsorted(np.cumsum(rows.weight), marks)
    drawn = drawn.clip(max=len(rows.weight) - 1)
    distinct, counts = np.unique(drawn, return_counts=True)
    return Rows(rows.values[:, distinct], counts * total / size)


@dataclass(frozen=True)
class Availability:
    """One animal's validation sample, in the terms of the whole study.

    A stratum is a set of rows among which a use was chosen.

    Attributes:
        used: The design matrix of the uses, (terms, uses).
        available: The design matrix of the available rows, (strata, terms, rows).
        log_weight: The log weights of those rows, (strata, rows).
        layer_values: Their raw layers, (layers, strata * rows). It is empty unless the model stored them.
    """

    used: np.ndarray
    available: np.ndarray
    log_weight: np.ndarray
    layer_values: np.ndarray

    @classmethod
    def of(cls, fit: AnimalFit, terms: Sequence[str]) -> "Availability":
        """Return an animal's stored sample. Those of the study's `terms` that it does not have are zero."""
        positions = [terms.index(term) for term in fit.stage_one.terms]
        to_study_terms = np.eye(len(terms))[:, positions]
        _, used = fit.arrays["used"]
        _, table = fit.arrays["available"]
        _, layers = fit.arrays.get("available_layers", ((), np.empty(0)))
        log_weight = table[:, -1]
        return cls(
            used=to_study_terms @ used,
            available=to_study_terms @ table[:, :-1],
            log_weight=log_weight,
            layer_values=layers.reshape(len(layers), log_weight.size),
        )

    def shares(self, b: np.ndarray) -> np.ndarray:
        """Return each available row's expected share of all uses under the coefficients b, (strata * rows,).

        Within a stratum it is proportional to w exp(x'b), and all strata count alike.
        """
        within_strata = softmax(b @ self.available + self.log_weight)
        return within_strata.ravel() / len(self.available)

    @property
    def rows(self) -> np.ndarray:
        """The available rows of all strata, (terms, strata * rows)."""
        term_count = self.available.shape[1]
        return self.available.transpose(1, 0, 2).reshape(term_count, -1)
