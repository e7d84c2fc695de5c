"""Stage two's result, as the `posterior` and `summary` groups of the run store."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import auxiliary_names, correlated_pairs
from dmove.inference.stage_two.sampling import StageTwo
from dmove.inference.summaries import STATISTICS, describe
from dmove.models.job import AnimalFit
from dmove.store import sealed, storage
from dmove.store.zarr_arrays import Arrays

from .identifiability import IdentifiabilityFlags
from .members import Members, term_order
from .plan import Plan
from .result import Result, Verdict
from .store import RunStore
from .verdict import animal_table, animal_warnings, problems, route_reason, widening_table

# In the order of the summary's rows.
PARAMETERS = (
    "mu",
    "sigma",
    "sigma_within",
    "sigma_group",
    "beta",
    "beta_period",
    "beta_group",
    "effect",
    "group_mean",
    "correlation",
    "new_animal",
    "auxiliary",
)


class _SummaryTable(NamedTuple):
    label_names: list[str]
    labels: list[tuple[str, ...]]  # For each row.
    statistics: np.ndarray  # Rows by `STATISTICS`, of which the last two are the effective size and R-hat.


def keep_if_current(store: RunStore, plan: Plan, basis: str, left_out: dict[str, str]) -> bool:
    """Return whether the stored result is whole and has this basis. It then needs no new draws, and gets the plan."""
    summary = store.part("summary")
    are_whole = storage.concurrently(store.address, sealed.is_whole, [summary, store.part("posterior")])
    if not all(are_whole):
        return False
    earlier = sealed.require_label(summary)
    if earlier["basis"] != basis:
        return False
    label = earlier | {"plan": plan.to_json(), "left_out": left_out}
    storage.retry(sealed.relabel)(summary, label)
    return True


def write_result(
    store: RunStore,
    members: Members,
    basis: str,
    left_out: dict[str, str],
    model: Hierarchy,
    fits: dict[str, AnimalFit],
    result: StageTwo,
) -> None:
    """Summarise and check the draws of stage two, and store both groups."""
    plan = members.plan
    coordinates = _coordinates(model, members, result)
    flags = IdentifiabilityFlags(model, result, plan.reader.unused)
    table = _summary_table(model, members, result, coordinates, flags)
    verdict = _verdict(members, model, fits, result, table, flags)
    details = {unit: fit.details for unit, fit in fits.items()}
    record = Result(plan, basis, left_out, verdict, details)

    posterior = {}
    for name, quantity in result.quantities.items():
        posterior[name] = (("chain", "draw", *quantity.dims), quantity.draws)
    for name, values in coordinates.items():
        posterior[name] = ((name,), values)
    summary: Arrays = {
        "labels": (("row", "label"), np.array(table.labels, dtype=object)),
        "statistics": (("row", "statistic"), table.statistics),
        "label": (("label",), np.array(table.label_names, dtype=object)),
        "statistic": (("statistic",), np.array(STATISTICS, dtype=object)),
    }
    # A run with a summary counts as finished, so the old one is removed first and the new one is written last.
    storage.remove(store.part("summary"))
    sealed.write(store.part("posterior"), {"basis": basis}, posterior)
    sealed.write(store.part("summary"), record.to_json(), summary, is_new=True)


def _verdict(
    members: Members,
    model: Hierarchy,
    fits: dict[str, AnimalFit],
    result: StageTwo,
    table: _SummaryTable,
    flags: IdentifiabilityFlags,
) -> Verdict:
    sampling = members.plan.pooling.sampling
    effective_sizes = table.statistics[:, -2]
    r_hats = table.statistics[:, -1]
    return Verdict(
        route=result.route,
        route_reason=route_reason(list(fits), result, sampling),
        sweeps=result.sweeps,
        thinning=result.thinning,
        standardized=model.standardized,
        used_sd=dict(zip(model.terms, model.used_sd.tolist(), strict=True)),
        order=term_order(fits),
        animals=animal_table(fits, result),
        problems=problems(fits, model, result, sampling, table.labels, effective_sizes, r_hats),
        warnings=[*animal_warnings(fits), *flags.warnings()],
        widening=widening_table(list(fits), model, result),
        fixed=[term for term, varies in zip(model.terms, model.varies, strict=True) if not varies],
        availability=dict(members.availability),
        term_records=dict(members.term_records),
    )


def _coordinates(model: Hierarchy, members: Members, result: StageTwo) -> dict[str, np.ndarray]:
    """Return the labels along each dimension that the posterior has."""
    pairs = []
    for first, second in zip(*correlated_pairs(model), strict=True):
        pairs.append(f"{model.terms[first]} ~ {model.terms[second]}")
    labels = {
        "animal": members.animals,
        "period": members.units,
        "nest": members.groups,
        "term": model.terms,
        "predictor": model.predictors.names,
        "group": list(model.predictors.groups),
        "pair": pairs,
        "auxiliary_name": auxiliary_names(model),
    }
    chains, draws = result.quantities["beta"].draws.shape[:2]
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    needed = {dimension for quantity in result.quantities.values() for dimension in quantity.dims}
    for dimension, names in labels.items():
        if dimension in needed:
            coordinates[dimension] = np.array(names, dtype=object)
    return coordinates


def _summary_table(
    model: Hierarchy,
    members: Members,
    result: StageTwo,
    coordinates: dict[str, np.ndarray],
    flags: IdentifiabilityFlags,
) -> _SummaryTable:
    label_names = ["parameter", "animal"]
    if members.plan.periods:
        label_names.append("period")
    if members.groups:
        label_names.append("group")
    label_names += ["term", "flag"]

    labels = []
    rows = []
    for parameter, index, statistics in _summarised_entries(model, result):
        dimensions = result.quantities[parameter].dims
        position = {name: coordinates[name][at] for name, at in zip(dimensions, index, strict=True)}
        row = _labels_at(position, members.plan)
        row["parameter"] = parameter
        row["flag"] = flags.flag(parameter, index)
        labels.append(tuple(row[name] for name in label_names))
        rows.append(statistics)
    return _SummaryTable(label_names, labels, np.array(rows))


def _summarised_entries(model: Hierarchy, result: StageTwo) -> Iterator[tuple[str, tuple[int, ...], np.ndarray]]:
    """Yield the parameter, the index in it and the statistics of each row of the summary.

    A fixed term has one row: the population's, or else the only animal's.
    """
    leading = "mu" if "mu" in result.quantities else "beta"
    for parameter in PARAMETERS:
        if parameter not in result.quantities:
            continue
        quantity = result.quantities[parameter]
        diagnostics = np.stack([result.effective_size(parameter), result.r_hat(parameter)], axis=-1)
        statistics = np.concatenate([describe(quantity.draws), diagnostics], axis=-1)
        for index in np.ndindex(statistics.shape[:-1]):
            if np.isnan(statistics[index][0]):
                continue  # It is an auxiliary parameter that this animal does not have.
            is_fixed = quantity.dims[-1] == "term" and not model.varies[index[-1]]
            if parameter == leading or not is_fixed:
                yield parameter, index, statistics[index]


def _labels_at(position: dict[str, str], plan: Plan) -> dict[str, str]:
    """Return a row's animal, period, group and term, from its label along each dimension of its parameter."""
    # What is left is the term, perhaps after a predictor or a trait's class, which is written behind it.
    of_term = [label for dimension, label in position.items() if dimension not in ("animal", "period", "nest")]
    labels = {
        "animal": position.get("animal", ""),
        "period": "",
        "group": position.get("nest", ""),
        "term": ":".join(reversed(of_term)),
    }
    period = plan.periods.get(position.get("period", ""))
    if period:
        labels["animal"] = period.animal
        labels["period"] = period.name
    return labels
