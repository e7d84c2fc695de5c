"""One animal's stage one, as a group of the run store. docs/stores.md has the format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .. import storage
from ..inference.likelihood import Likelihood
from ..inference.posterior import WorkingPrior
from ..inference.stage_one import Moments, StageOne
from ..models.model import AnimalFit
from . import sealed

STAGE_ONE_ARRAYS = ("draws", "log_prior", "auxiliary", "nodes")


def _listed(fields: Any) -> dict[str, Any] | None:
    return None if fields is None else {name: np.asarray(value).tolist() for name, value in asdict(fields).items()}


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}


def write_animal(address: str, animal: str, fit: AnimalFit) -> None:
    one = fit.stage_one
    label: dict[str, Any] = {
        "animal": animal,
        "terms": one.terms,
        "order": fit.order,
        "informed": one.informed.tolist(),
        "effective_size": one.effective_size,
        "r_hat": one.r_hat,
        "auxiliary": list(one.auxiliary),
        "moments": _listed(one.moments),
        "working_prior": _listed(one.working_prior),
        "likelihood": None,
        "facts": fit.facts,
    }
    arrays = {"draws": (("draw", "term"), one.draws), "log_prior": (("draw",), one.log_prior), **fit.arrays}
    if one.auxiliary:
        arrays["auxiliary"] = (("draw", "auxiliary_name"), np.column_stack(list(one.auxiliary.values())))
    if (likelihood := one.likelihood) is not None:
        label["likelihood"] = {
            "used_sum": likelihood.used_sum.tolist(),
            "used_count": likelihood.used_count,
            "poisson": likelihood.poisson,
            "error": one.likelihood_error,
        }
        arrays["nodes"] = (("term_then_log_weight", "node"), np.vstack([likelihood.nodes, likelihood.log_weight]))
    sealed.write(address, label, arrays)


def read_animal(address: str, extras: tuple[str, ...] | None = ()) -> AnimalFit:
    """`extras` names the model's own arrays to read as well; None reads them all."""
    label = sealed.read_label(address)
    if label is None:
        raise storage.DamagedStoreError("its stage one is missing")
    arrays = dict(sealed.read_arrays(address, label, None if extras is None else (*STAGE_ONE_ARRAYS, *extras)))
    own = {name: arrays.pop(name)[1] for name in STAGE_ONE_ARRAYS if name in arrays}
    likelihood, stored = None, label["likelihood"]
    if stored is not None:
        nodes = own["nodes"]
        likelihood = Likelihood(
            np.array(stored["used_sum"]), stored["used_count"], nodes[:-1], nodes[-1], stored["poisson"]
        )
    stage_one = StageOne(
        tuple(label["terms"]),
        own["draws"],
        own["log_prior"],
        np.array(label["informed"], dtype=bool),
        label["effective_size"],
        label["r_hat"],
        {name: own["auxiliary"][:, place] for place, name in enumerate(label["auxiliary"])},
        label["moments"] and Moments(**_arrays(label["moments"])),
        likelihood,
        stored and stored["error"],
        label["working_prior"] and WorkingPrior(**_arrays(label["working_prior"])),
    )
    return AnimalFit(stage_one, label["order"], label["facts"], arrays)
