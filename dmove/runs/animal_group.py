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
from dmove.store.records import record_from_json
from dmove.store.zarr_arrays import Arrays

STAGE_ONE_ARRAYS = ("draws", "log_prior", "auxiliary", "nodes", "errors")


def write_animal(address: str, animal: str, fit: AnimalFit, is_new: bool = False) -> None:
    """Store an animal's fit. `is_new` says that nothing is at the address yet."""
    arrays = _arrays_of(fit)
    # Each array costs a remote store a request, so there all arrays of numbers but the draws are packed together.
    packed = []
    if storage.is_remote(address):
        packed = [name for name, (_, values) in arrays.items() if name != "draws" and values.dtype.kind in "biuf"]
    sealed.write(address, _label_of(animal, fit), arrays, packed, is_new)


def _label_of(animal: str, fit: AnimalFit) -> dict[str, Any]:
    stage_one = fit.stage_one
    label: dict[str, Any] = {
        "animal": animal,
        "terms": stage_one.terms,
        "order": fit.order,
        "informed": stage_one.informed.tolist(),
        "effective_size": stage_one.effective_size,
        "r_hat": stage_one.r_hat,
        "auxiliary": list(stage_one.auxiliary),
        "moments": _fields_to_json(stage_one.moments),
        "working_prior": _fields_to_json(stage_one.working_prior),
        "likelihood_error": stage_one.likelihood_error,
        "components": [_component_to_json(component) for component in stage_one.components],
        "facts": fit.facts,
        "details": asdict(fit.details),
    }
    if stage_one.unbounded is not None:
        label["unbounded"] = stage_one.unbounded.tolist()
    if stage_one.clustering is not None:
        fields = vars(stage_one.clustering)
        label["clustering"] = {name: values.tolist() for name, values in fields.items() if name != "errors"}
    return label


def _arrays_of(fit: AnimalFit) -> Arrays:
    stage_one = fit.stage_one
    arrays = {
        "draws": (("draw", "term"), stage_one.draws),
        "log_prior": (("draw",), stage_one.log_prior),
        **fit.arrays,
    }
    if stage_one.auxiliary:
        auxiliary = np.column_stack(list(stage_one.auxiliary.values()))
        arrays["auxiliary"] = (("draw", "auxiliary_name"), auxiliary)
    if stage_one.clustering is not None:
        arrays["errors"] = (("term", "landscape"), stage_one.clustering.errors)
    if stage_one.components:
        likelihoods = [component.likelihood for component in stage_one.components]
        tables = [np.vstack([likelihood.nodes, likelihood.log_weight]) for likelihood in likelihoods]
        arrays["nodes"] = (("term_then_log_weight", "node"), np.hstack(tables))
    return arrays


def _fields_to_json(record: Moments | WorkingPrior | None) -> dict[str, Any] | None:
    if record is None:
        return None
    return {name: np.asarray(value).tolist() for name, value in asdict(record).items()}


def _component_to_json(component: Component) -> dict[str, Any]:
    """Return all of a component but its quadrature points, which are only counted."""
    likelihood = component.likelihood
    return {
        "nodes": len(likelihood.log_weight),
        "used_counts": list(map(float, likelihood.used_counts)),
        "used_sum": likelihood.used_sum.tolist(),
        "poisson": likelihood.poisson,
        "of_rates": likelihood.of_rates,
        "log_evidence": component.log_evidence,
        "centre": component.centre.tolist(),
    }


def read_animal(address: str, details: type[Details], extras: tuple[str, ...] | None = ()) -> AnimalFit:
    """Return a stored animal's fit.

    Args:
        address: That of its group.
        details: The type of its model's details.
        extras: Those of its model's own arrays that are to be read as well, or None for all.
    """
    label = sealed.require_label(address)
    wanted = None if extras is None else (*STAGE_ONE_ARRAYS, *extras)
    stage_one_arrays = {}
    model_arrays = {}
    for name, (dimensions, values) in sealed.read_arrays(address, label, wanted).items():
        if name in STAGE_ONE_ARRAYS:
            stage_one_arrays[name] = values
        else:
            model_arrays[name] = (dimensions, values)
    stage_one = _stage_one_from(label, stage_one_arrays)
    return AnimalFit(
        stage_one, label["order"], label["facts"], model_arrays, record_from_json(label["details"], details)
    )


def _stage_one_from(label: dict[str, Any], arrays: dict[str, np.ndarray]) -> StageOne:
    auxiliary = {name: arrays["auxiliary"][:, index] for index, name in enumerate(label["auxiliary"])}
    moments = None
    if label["moments"]:
        moments = Moments(**_fields_from_json(label["moments"]))
    working_prior = None
    if label["working_prior"]:
        working_prior = WorkingPrior(**_fields_from_json(label["working_prior"]))
    clustering = None
    if "clustering" in label:
        clustering = Clustering(**_fields_from_json(label["clustering"]), errors=arrays["errors"])
    unbounded = None
    if "unbounded" in label:
        unbounded = np.array(label["unbounded"], dtype=bool)

    components = []
    start = 0
    for stored in label["components"]:
        end = start + stored["nodes"]
        components.append(_component_from(stored, arrays["nodes"][:, start:end]))
        start = end
    return StageOne(
        terms=tuple(label["terms"]),
        draws=arrays["draws"],
        log_prior=arrays["log_prior"],
        informed=np.array(label["informed"], dtype=bool),
        effective_size=label["effective_size"],
        r_hat=label["r_hat"],
        auxiliary=auxiliary,
        moments=moments,
        components=tuple(components),
        likelihood_error=label["likelihood_error"],
        working_prior=working_prior,
        clustering=clustering,
        unbounded=unbounded,
    )


def _fields_from_json(stored: dict[str, Any]) -> dict[str, Any]:
    """Return stored fields with each list as an array."""
    fields = dict(stored)
    for name, value in stored.items():
        if isinstance(value, list):
            fields[name] = np.array(value, dtype=bool if name == "indicator" else float)
    return fields


def _component_from(stored: dict[str, Any], table: np.ndarray) -> Component:
    """Return a component. `table` has a column for each quadrature point: its terms, and then its log weight."""
    likelihood = Likelihood(
        np.array(stored["used_sum"]),
        tuple(stored["used_counts"]),
        table[:-1],
        table[-1],
        stored["poisson"],
        stored.get("of_rates", False),
    )
    return Component(likelihood, stored["log_evidence"], np.array(stored["centre"]))
