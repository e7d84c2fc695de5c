"""Stage two's result, as the `posterior` and `summary` groups of the run store."""

from collections.abc import Iterator

import numpy as np

from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import auxiliary_names, correlated_pairs
from dmove.inference.stage_two.sampling import StageTwo
from dmove.inference.summaries import STATISTICS, describe
from dmove.models.job import AnimalFit
from dmove.store import sealed, storage

from .evidence import Evidence
from .members import Members, term_order
from .plan import Plan
from .result import Result, Verdict
from .store import RunStore
from .verdict import animal_table, animal_warnings, problems, route_reason, widening_table

# The order of the table's rows.
PARAMETERS = (
    *("mu", "sigma", "sigma_within", "sigma_group", "beta", "beta_period", "beta_group"),
    *("effect", "group_mean", "correlation", "new_animal", "auxiliary"),
)


def keep_if_current(store: RunStore, plan: Plan, basis: str, left_out: dict[str, str]) -> bool:
    """A stored result that is whole and has the same basis needs no new draws, and only gets the new plan."""
    if not all(storage.concurrently(store.address, sealed.is_whole, [store.part("summary"), store.part("posterior")])):
        return False
    earlier = sealed.require_label(store.part("summary"))
    if earlier["basis"] != basis:
        return False
    storage.patient(sealed.relabel)(store.part("summary"), earlier | {"plan": plan.to_json(), "left_out": left_out})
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
    plan, coordinates = members.plan, _coordinates(model, members, result)
    evidence = Evidence(model, result, plan.reader.unused)
    columns = [
        "parameter",
        "animal",
        *["period"] * bool(plan.periods),
        *["group"] * bool(members.groups),
        "term",
        "flag",
    ]
    rows, values = zip(*_rows(model, plan, result, coordinates, evidence), strict=True)
    labels = [tuple(row.get(name, "") for name in columns) for row in rows]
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
        problems=problems(fits, model, result, sampling, labels, table[:, -2], table[:, -1]),
        warnings=[*animal_warnings(fits), *evidence.warnings()],
        widening=widening_table(list(fits), model, result),
        fixed=[term for term, varies in zip(model.terms, model.varies, strict=True) if not varies],
        availability=dict(members.availability),
    )
    record = Result(plan, basis, left_out, verdict, {animal: fit.details for animal, fit in fits.items()})
    posterior = {name: (("chain", "draw", *each.dims), each.draws) for name, each in result.quantities.items()}
    posterior |= {name: ((name,), each) for name, each in coordinates.items()}
    summary = {
        "labels": (("row", "label"), np.array(labels, dtype=object)),
        "statistics": (("row", "statistic"), table),
        "label": (("label",), np.array(columns, dtype=object)),
        "statistic": (("statistic",), np.array(STATISTICS, dtype=object)),
    }
    # A run with a summary counts as finished, so the old one is removed first and the new one is written last.
    storage.remove(store.part("summary"))
    sealed.write(store.part("posterior"), {"basis": basis}, posterior)
    sealed.write(store.part("summary"), record.to_json(), summary, is_new=True)


def _coordinates(model: Hierarchy, members: Members, result: StageTwo) -> dict[str, np.ndarray]:
    first, second = correlated_pairs(model)
    names = {
        "animal": members.animals,
        "period": members.units,
        "nest": members.groups,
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
    model: Hierarchy, plan: Plan, result: StageTwo, coordinates: dict[str, np.ndarray], evidence: Evidence
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """The labels and statistics of each. A fixed term has one row: the population's, or else the only animal's."""
    leading = "mu" if "mu" in result.quantities else "beta"
    for parameter in (name for name in PARAMETERS if name in result.quantities):
        quantity = result.quantities[parameter]
        diagnostics = np.stack([result.effective_size(parameter), result.r_hat(parameter)], axis=-1)
        statistics = np.concatenate([describe(quantity.draws), diagnostics], axis=-1)
        for index in np.ndindex(statistics.shape[:-1]):
            if np.isnan(statistics[index][0]):
                continue  # An auxiliary parameter that this animal does not have.
            if parameter != leading and quantity.dims[-1] == "term" and not model.varies[index[-1]]:
                continue
            names = {dim: coordinates[dim][at] for dim, at in zip(quantity.dims, index, strict=True)}
            row = {"parameter": parameter, "animal": names.pop("animal", ""), "group": names.pop("nest", "")}
            if period := plan.periods.get(names.pop("period", "")):
                row |= {"animal": period.animal, "period": period.name}
            row |= {"term": ":".join(reversed(names.values())), "flag": evidence.flag(parameter, index)}
            yield row, statistics[index]
