"""One animal's stage one, as a group of the run store. docs/stores.md has the format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dmove.inference.likelihood import Component, Likelihood
from dmove.inference.posterior import WorkingPrior
from dmove.inference.stage_one.animal import Clustering, Moments, StageOne
from dmove.models.job import AnimalFit
from dmove.models.record import Details
from dmove.store import sealed, storage
from dmove.store.records import typed

STAGE_ONE_ARRAYS = ("draws", "log_prior", "auxiliary", "nodes", "errors")


def _listed(fields: Any) -> dict[str, Any] | None:
    return None if fields is None else {name: np.asarray(value).tolist() for name, value in asdict(fields).items()}


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    kinds = {name: bool if name == "indicator" else float for name, value in fields.items() if isinstance(value, list)}
    return fields | {name: np.array(fields[name], dtype=kind) for name, kind in kinds.items()}


def _describe(part: Component) -> dict[str, Any]:
    likelihood = part.likelihood
    return {
        "nodes": len(likelihood.log_weight),
        "used_counts": list(map(float, likelihood.used_counts)),
        "used_sum": likelihood.used_sum.tolist(),
        "poisson": likelihood.poisson,
        "of_rates": likelihood.of_rates,
        "log_evidence": part.log_evidence,
        "centre": part.centre.tolist(),
    }


def _component(stored: dict[str, Any], table: np.ndarray) -> Component:
    used = np.array(stored["used_sum"]), tuple(stored["used_counts"])
    likelihood = Likelihood(*used, table[:-1], table[-1], stored["poisson"], stored.get("of_rates", False))
    return Component(likelihood, stored["log_evidence"], np.array(stored["centre"]))


def write_animal(address: str, animal: str, fit: AnimalFit, is_new: bool = False) -> None:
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
        "likelihood_error": one.likelihood_error,
        "components": [_describe(part) for part in one.components],
        "facts": fit.facts,
        "details": asdict(fit.details),
    }
    arrays = {"draws": (("draw", "term"), one.draws), "log_prior": (("draw",), one.log_prior), **fit.arrays}
    if one.auxiliary:
        arrays["auxiliary"] = (("draw", "auxiliary_name"), np.column_stack(list(one.auxiliary.values())))
    if one.unbounded is not None:
        label["unbounded"] = one.unbounded.tolist()
    if one.clustering is not None:
        label["clustering"] = {name: each.tolist() for name, each in vars(one.clustering).items() if name != "errors"}
        arrays["errors"] = (("term", "landscape"), one.clustering.errors)
    if one.components:
        tables = [np.vstack([part.likelihood.nodes, part.likelihood.log_weight]) for part in one.components]
        arrays["nodes"] = (("term_then_log_weight", "node"), np.hstack(tables))
    packed = [name for name, (_, values) in arrays.items() if name != "draws" and values.dtype.kind in "biuf"]
    sealed.write(address, label, arrays, packed if storage.is_remote(address) else (), is_new)


def read_animal(address: str, details: type[Details], extras: tuple[str, ...] | None = ()) -> AnimalFit:
    """`details` is the model's type of them. `extras` names its own arrays to read as well; None reads them all."""
    label = sealed.require_label(address)
    arrays = dict(sealed.read_arrays(address, label, None if extras is None else (*STAGE_ONE_ARRAYS, *extras)))
    own = {name: arrays.pop(name)[1] for name in STAGE_ONE_ARRAYS if name in arrays}
    ends = np.cumsum([0, *(part["nodes"] for part in label["components"])])
    components = [
        _component(part, own["nodes"][:, ends[n] : ends[n + 1]]) for n, part in enumerate(label["components"])
    ]
    stage_one = StageOne(
        tuple(label["terms"]),
        own["draws"],
        own["log_prior"],
        np.array(label["informed"], dtype=bool),
        label["effective_size"],
        label["r_hat"],
        {name: own["auxiliary"][:, place] for place, name in enumerate(label["auxiliary"])},
        label["moments"] and Moments(**_arrays(label["moments"])),
        tuple(components),
        label["likelihood_error"],
        label["working_prior"] and WorkingPrior(**_arrays(label["working_prior"])),
        Clustering(**_arrays(label["clustering"]), errors=own["errors"]) if "clustering" in label else None,
        np.array(label["unbounded"], dtype=bool) if "unbounded" in label else None,
    )
    return AnimalFit(stage_one, label["order"], label["facts"], arrays, typed(label["details"], details))
