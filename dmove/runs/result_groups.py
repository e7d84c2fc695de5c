"""Stage two's result, as the `posterior` and `summary` groups of the run store."""

from collections.abc import Iterator

import numpy as np

from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import auxiliary_names
from dmove.inference.stage_two.sampling import StageTwo
from dmove.inference.summaries import STATISTICS, describe
from dmove.models.job import AnimalFit
from dmove.models.record import Order
from dmove.store import sealed, storage

from .evidence import Evidence
from .plan import Plan
from .result import Result, Verdict
from .store import RunStore
from .verdict import animal_table, animal_warnings, problems, route_reason, widening_table

LABELS = ("parameter", "animal", "term", "flag")
# The order of the table's rows.
PARAMETERS = ("mu", "sigma", "beta", "effect", "group_mean", "correlation", "new_animal", "auxiliary")


def keep_if_current(store: RunStore, plan: Plan, basis: str, left_out: dict[str, str]) -> bool:
    """A stored result that is whole and has the same basis needs no new draws, and only gets the new plan."""
    if not all(storage.concurrently(store.address, sealed.is_whole, [store.part("summary"), store.part("posterior")])):
        return False
    earlier = sealed.require_label(store.part("summary"))
    if earlier["basis"] != basis:
        return False
    storage.patient(sealed.relabel)(store.part("summary"), earlier | {"plan": plan.to_json(), "left_out": left_out})
    return True


def term_order(fits: dict[str, AnimalFit]) -> dict[str, Order]:
    """The terms of all animals in the formula's order, each with the key that sorts it."""
    order = {term: key for fit in fits.values() for term, key in zip(fit.stage_one.terms, fit.order, strict=True)}
    return dict(sorted(order.items(), key=lambda each: each[1]))


def write_result(
    store: RunStore,
    plan: Plan,
    basis: str,
    left_out: dict[str, str],
    model: Hierarchy,
    fits: dict[str, AnimalFit],
    result: StageTwo,
) -> None:
    coordinates = _coordinates(model, list(fits), result)
    evidence = Evidence(model, result, plan.reader.unused)
    labels, values = zip(*_rows(model, result, coordinates, evidence), strict=True)
    table, sampling = np.array(values), plan.pooling.sampling
    verdict = Verdict(
        route=result.route,
        route_reason=route_reason(list(fits), result, sampling),
        sweeps=result.sweeps,
        thinning=result.thinning,
        standardized=model.standardized,
        used_sd=dict(zip(model.terms, model.used_sd.tolist(), strict=True)),
        order=term_order(fits),
        animals=animal_table(fits, result),
        problems=problems(fits, model, result, sampling, list(labels), table[:, -2], table[:, -1]),
        warnings=[*animal_warnings(fits), *evidence.warnings()],
        widening=widening_table(list(fits), model, result),
    )
    record = Result(plan, basis, left_out, verdict, {animal: fit.details for animal, fit in fits.items()})
    posterior = {name: (("chain", "draw", *each.dims), each.draws) for name, each in result.quantities.items()}
    posterior |= {name: ((name,), each) for name, each in coordinates.items()}
    summary = {
        "labels": (("row", "label"), np.array(labels, dtype=object)),
        "statistics": (("row", "statistic"), table),
        "label": (("label",), np.array(LABELS, dtype=object)),
        "statistic": (("statistic",), np.array(STATISTICS, dtype=object)),
    }
    # A run with a summary counts as finished, so the old one is removed first and the new one is written last.
    storage.remove(store.part("summary"))
    sealed.write(store.part("posterior"), {"basis": basis}, posterior)
    sealed.write(store.part("summary"), record.to_json(), summary, is_new=True)


def _coordinates(model: Hierarchy, animals: list[str], result: StageTwo) -> dict[str, np.ndarray]:
    first, second = np.triu_indices(len(model.terms), 1)
    names = {
        "animal": animals,
        "term": model.terms,
        "predictor": model.predictors.names,
        "group": list(model.predictors.groups),
        "pair": [f"{model.terms[a]} ~ {model.terms[b]}" for a, b in zip(first, second, strict=True)],
        "auxiliary_name": auxiliary_names(model),
    }
    chains, draws = result.quantities["beta"].draws.shape[:2]
    needed = {dim for quantity in result.quantities.values() for dim in quantity.dims}
    texts = {dim: np.array(each, dtype=object) for dim, each in names.items() if dim in needed}
    return {"chain": np.arange(chains), "draw": np.arange(draws), **texts}


def _rows(
    model: Hierarchy, result: StageTwo, coordinates: dict[str, np.ndarray], evidence: Evidence
) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    for parameter in (name for name in PARAMETERS if name in result.quantities):
        quantity = result.quantities[parameter]
        diagnostics = np.stack([result.effective_size(parameter), result.r_hat(parameter)], axis=-1)
        statistics = np.concatenate([describe(quantity.draws), diagnostics], axis=-1)
        for index in np.ndindex(statistics.shape[:-1]):
            if np.isnan(statistics[index][0]):
                continue  # An auxiliary parameter that this animal does not have.
            names = {dim: coordinates[dim][at] for dim, at in zip(quantity.dims, index, strict=True)}
            animal = names.pop("animal", "")
            yield (
                (parameter, animal, ":".join(reversed(names.values())), evidence.flag(parameter, index)),
                statistics[index],
            )
