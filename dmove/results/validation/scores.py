"""Score how well each animal is predicted from the others."""

import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from distributed import Client

from dmove.inference.dependence.widening import is_two_sided
from dmove.inference.stage_two.new_animal import Prospect
from dmove.models.fitted.scores import Prediction, Scores
from dmove.results.folds import leave_each_out
from dmove.results.kept_tables import keep, kept
from dmove.results.simulation.likeness import likeness
from dmove.runs.finished import FinishedRun

ENVELOPE_DRAWS = 200


@dataclass(frozen=True)
class Validation:
    scores: pd.DataFrame  # One row for each animal.
    curves: pd.DataFrame  # Those of each unit's `Scores`, with its id in the column `unit`.
    tracks: pd.DataFrame | None = None  # The curves of `Likeness`, if tracks were simulated.


class _Found(NamedTuple):
    scores: Scores
    possible: dict[str, np.ndarray]  # Draws of each unit's coefficients.


# The calibration plot shows the same folds as the scores, and they are too slow to be run twice.
_DONE: weakref.WeakKeyDictionary[FinishedRun, Validation] = weakref.WeakKeyDictionary()


def validate(run: FinishedRun, client: Client | str | None = None, workers: int | None = None) -> Validation:
    if run not in _DONE:
        (model := run.habitat_model("Validation")).check_validation()
        (judged,) = leave_each_out([run], _scores, client, workers)
        rows = [{"animal": animal, **each.found.scores.values, "r_hat": each.r_hat} for animal, each in judged.items()]
        curves = pd.concat([each.found.scores.curves for each in judged.values()], ignore_index=True)
        scores = pd.DataFrame(rows).sort_values("animal", ignore_index=True)
        possible = {unit: draws for each in judged.values() for unit, draws in each.found.possible.items()}
        if model.simulates and (like := likeness(run, possible)):
            _DONE[run] = Validation(scores.join(like.scores, on="animal"), curves, like.curves)
        else:
            _DONE[run] = Validation(scores, curves)
        keep(run, "validation", vars(_DONE[run]), "To show it in a report, give that --validate.")
    return _DONE[run]


def earlier_validation(run: FinishedRun) -> Validation | None:
    """One that was made of this result, here or in another process."""
    if run not in _DONE and (tables := kept(run, "validation")):
        _DONE[run] = Validation(tables["scores"], tables["curves"], tables.get("tracks"))
    return _DONE.get(run)


def _scores(run: FinishedRun, animal: str, prospect: Prospect, rng: np.random.Generator) -> _Found:
    """An animal's scores are the means of its periods', weighted by their fixes."""
    model, units = run.habitat_model("Validation"), run.members.units_of(animal)
    rows, curves, uses = [], [], []
    drawn = dict(zip(units, prospect.draws(ENVELOPE_DRAWS, rng), strict=True))
    for (unit, possible), means in zip(drawn.items(), prospect.means, strict=True):
        if run.verdict.widening:
            possible = possible + _clustering_errors(run, unit, rng)
        own = run.availability(unit)
        scores, curve = model.score(unit, own, Prediction(means.mean(axis=0), possible), rng)
        rows.append(scores | {"calibration": curve["observed"].between(curve["low"], curve["high"]).mean()})
        curves.append(curve.assign(unit=unit))
        uses.append(run.verdict.animals[unit].get("fixes") or own.used.shape[1])
    table = pd.DataFrame(rows)
    weights = table.notna().mul(uses, axis=0)
    return _Found(Scores(((table * weights).sum() / weights.sum()).to_dict(), pd.concat(curves)), drawn)


def _clustering_errors(run: FinishedRun, unit: str, rng: np.random.Generator) -> np.ndarray:
    """Draws of how far the unit's clustered fixes may stray from its true coefficients, beyond independent ones."""
    one, terms = run.animal_fit(unit).stage_one, list(run.verdict.order)
    deviations = one.draws[rng.integers(len(one.draws), size=ENVELOPE_DRAWS)] - one.draws.mean(axis=0)
    errors = np.zeros((ENVELOPE_DRAWS, len(terms)))
    excess = (run.inflation(unit, one.terms) - 1) * is_two_sided(one)
    errors[:, [terms.index(term) for term in one.terms]] = deviations * np.sqrt(excess)
    return errors
