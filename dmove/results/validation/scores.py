"""Score how well each animal is predicted from the others, and keep the scores in the run for its report."""

import json
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from distributed import Client

from dmove.common.errors import InputError, RunError
from dmove.common.notices import note
from dmove.inference.dependence.widening import is_two_sided
from dmove.inference.stage_two.new_animal import PredictiveDistribution
from dmove.models.fitted.scores import Prediction, Scores
from dmove.results.folds import leave_each_out
from dmove.results.simulation.likeness import likeness
from dmove.runs.finished import FinishedRun
from dmove.store import sealed, storage
from dmove.store.faults import explaining_write_errors

ENVELOPE_DRAWS = 200  # Predictive draws of each unit's coefficients, for the envelope of its calibration curves.
STORED_GROUP = "validation"


@dataclass(frozen=True)
class Validation:
    """How well a run predicts animals that were left out.

    Attributes:
        scores: One row for each animal.
        curves: The calibration curves of each unit's `Scores`, with its id in the column `unit`.
        tracks: The curves that compare real and simulated tracks, if tracks were simulated.
    """

    scores: pd.DataFrame
    curves: pd.DataFrame
    tracks: pd.DataFrame | None = None


class _ScoredAnimal(NamedTuple):
    scores: Scores
    predictive_draws: dict[str, np.ndarray]  # Each unit's coefficients, as draws by terms.


# The calibration plot shows the same folds as the scores, and they are too slow to be run twice.
_validations: weakref.WeakKeyDictionary[FinishedRun, Validation] = weakref.WeakKeyDictionary()


def validate(run: FinishedRun, client: Client | str | None = None, workers: int | None = None) -> Validation:
    """Return the run's validation. It is computed once for each `FinishedRun`, and kept in the run's store."""
    if run not in _validations:
        validation = _cross_validate(run, client, workers)
        _validations[run] = validation
        _store_validation(run, validation)
    return _validations[run]


def earlier_validation(run: FinishedRun) -> Validation | None:
    """Return a validation that was made of this result, here or in another process, if there is one."""
    if run not in _validations:
        stored = _read_validation(run)
        if stored is not None:
            _validations[run] = stored
    return _validations.get(run)


def _cross_validate(run: FinishedRun, client: Client | str | None, workers: int | None) -> Validation:
    model = run.habitat_model("Validation")
    model.check_validation()
    (results,) = leave_each_out([run], _score_animal, client, workers)
    rows = []
    curves_by_animal = []
    predictive_draws = {}
    for animal, result in results.items():
        scored = result.score
        rows.append({"animal": animal, **scored.scores.values, "r_hat": result.r_hat})
        curves_by_animal.append(scored.scores.curves)
        predictive_draws.update(scored.predictive_draws)
    scores = pd.DataFrame(rows).sort_values("animal", ignore_index=True)
    curves = pd.concat(curves_by_animal, ignore_index=True)

    simulated = likeness(run, predictive_draws) if model.simulates else None
    if not simulated:
        return Validation(scores, curves)
    return Validation(scores.join(simulated.scores, on="animal"), curves, simulated.curves)


def _score_animal(
    run: FinishedRun, animal: str, predictive: PredictiveDistribution, rng: np.random.Generator
) -> _ScoredAnimal:
    """Return the scores of a held-out animal. They are the means of its periods' scores, weighted by their fixes."""
    model = run.habitat_model("Validation")
    units = run.members.units_of(animal)
    predictive_draws = dict(zip(units, predictive.draws(ENVELOPE_DRAWS, rng), strict=True))
    rows = []
    curves = []
    fix_counts = []
    for unit, means in zip(units, predictive.means, strict=True):
        draws = predictive_draws[unit]
        if run.verdict.widening:
            draws = draws + _clustering_errors(run, unit, rng)
        availability = run.availability(unit)
        scores, curve = model.score(unit, availability, Prediction(means.mean(axis=0), draws), rng)
        is_in_envelope = curve["observed"].between(curve["low"], curve["high"])
        rows.append(scores | {"calibration": is_in_envelope.mean()})
        curves.append(curve.assign(unit=unit))
        fix_counts.append(run.verdict.animals[unit].get("fixes") or availability.used.shape[1])

    table = pd.DataFrame(rows)  # Units by scores.
    weights = table.notna().mul(fix_counts, axis=0)
    mean_scores = (table * weights).sum() / weights.sum()
    return _ScoredAnimal(Scores(mean_scores.to_dict(), pd.concat(curves)), predictive_draws)


def _clustering_errors(run: FinishedRun, unit: str, rng: np.random.Generator) -> np.ndarray:
    """Return draws by terms of how much further clustered fixes stray from the true coefficients than independent ones.

    The envelope simulates independent fixes, whose estimate of a term has some variance v. Clustered fixes give f v,
    where f is the factor of the sandwich adjustment. The missing (f - 1) v is that of

        error = sqrt(f - 1) (b - mean of b),

    where b is a stage-one draw. A term that the unit's data bound from one side only gets no error.
    """
    stage_one = run.animal_fit(unit).stage_one
    all_terms = list(run.verdict.order)
    chosen = rng.integers(len(stage_one.draws), size=ENVELOPE_DRAWS)
    deviations = stage_one.draws[chosen] - stage_one.draws.mean(axis=0)
    excess = (run.inflation(unit, stage_one.terms) - 1) * is_two_sided(stage_one)
    columns = [all_terms.index(term) for term in stage_one.terms]
    errors = np.zeros((ENVELOPE_DRAWS, len(all_terms)))
    errors[:, columns] = deviations * np.sqrt(excess)
    return errors


def _store_validation(run: FinishedRun, validation: Validation) -> None:
    """Keep the tables in the run, as the bytes of their JSON. A run that may only be read is no fault."""
    tables = {name: table.to_dict("list") for name, table in vars(validation).items() if table is not None}
    content = np.frombuffer(json.dumps(tables).encode(), np.uint8)
    address = run.part(STORED_GROUP)
    try:
        with explaining_write_errors(address):
            sealed.write(address, {"basis": run.basis}, {"tables": (("json_byte",), content)})
    except (InputError, RunError):
        note(
            "The run cannot be written to, so its validation is not kept. To show it in a report, give that "
            "--validate.",
            code="validation-not-kept",
        )


def _read_validation(run: FinishedRun) -> Validation | None:
    """Return the stored validation, or None unless it is whole and is that of the run's present result."""
    address = run.part(STORED_GROUP)
    try:
        label = sealed.read_label(address)
        if label is None or label["basis"] != run.basis:
            return None
        _, content = sealed.read_arrays(address, label, ["tables"])["tables"]
    except (storage.DamagedStoreError, InputError):  # To someone who may not list it, a store refuses what it lacks.
        return None
    tables = {name: pd.DataFrame(columns) for name, columns in json.loads(content.tobytes()).items()}
    return Validation(tables["scores"], tables["curves"], tables.get("tracks"))
