"""Predict each animal from the others. Stage one is reused, so no raster is read."""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.formulas.predictors import build_predictors
from dmove.inference.dependence.widening import is_two_sided
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import Quantity
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.models.scores import Prediction
from dmove.runs import cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import generator
from dmove.runs.process.numerics import computing

MOST_FOLDS = 30
# Scores need the population's means and spreads only to a tenth of an SD, so a fold's chains are short.
SAMPLING = Sampling(chains=4, draws=250, max_sweeps=2000)
MOST_R_HAT = 1.05
ENVELOPE_DRAWS = 200


@dataclass(frozen=True)
class Validation:
    scores: pd.DataFrame  # One row for each animal.
    curves: pd.DataFrame  # Those of each animal's `Scores`, with its id in the column `animal`.


# The calibration plot shows the same folds as the scores, and they are too slow to be run twice.
_DONE: weakref.WeakKeyDictionary[FinishedRun, Validation] = weakref.WeakKeyDictionary()


def validate(run: FinishedRun, client: Client | str | None = None, workers: int | None = None) -> Validation:
    if run not in _DONE:
        _DONE[run] = _leave_each_out(run, client, workers)
    return _DONE[run]


def _leave_each_out(run: FinishedRun, client: Client | str | None, workers: int | None) -> Validation:
    model, animals = run.habitat_model("Validation"), run.animal_ids
    if len(animals) < 3:
        raise InputError(f"Validation predicts each animal from two others or more, and this run has {len(animals)}.")
    model.check_validation()
    count = min(len(animals), MOST_FOLDS)
    if count < len(animals):
        note(f"With {len(animals)} animals, they are left out in {count} groups.")
    with cluster.connect(client, workers) as connected, Progress() as progress:
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {run.address: None})
        folds = [tuple(animals[first::count]) for first in range(count)]
        futures = connected.map(_Folds(run), folds, pure=False)
        for done, _ in enumerate(as_completed(futures, loop=connected.loop), 1):
            progress.update("Leaving animals out", done, count)
        scores, curves = zip(*(each for fold in connected.gather(futures) for each in fold), strict=True)
    if unsettled := [each["animal"] for each in scores if each["r_hat"] > MOST_R_HAT]:
        warn(f"The population without {listing(sorted(unsettled))} did not converge, so their scores are rough.")
    return Validation(
        pd.DataFrame(list(scores)).sort_values("animal", ignore_index=True), pd.concat(curves, ignore_index=True)
    )


@dataclass(frozen=True)
class _Folds:
    run: FinishedRun

    def __call__(self, held_out: tuple[str, ...]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
        """Pool the other animals, and score each of these."""
        run, pooling, animals = self.run, self.run.plan.pooling, self.run.animal_ids
        model, kept = run.habitat_model("Validation"), np.array([animal not in held_out for animal in animals])
        predictors = build_predictors(pooling.by, run.plan.traits, animals)
        ones = [run.animal_fit(animal).stage_one for animal in animals if animal not in held_out]
        of_others = replace(predictors, values=predictors.values[kept], groups={})
        rng, found = generator(pooling.seed, "validation", *held_out), []
        with computing():
            result = pool_animals(Hierarchy(ones, list(run.verdict.order), pooling.prior, of_others), SAMPLING, rng)
            for animal in held_out:
                traits = predictors.values[animals.index(animal)] - of_others.values.mean(axis=0)
                predicted = _prediction(result.quantities, traits, rng)
                if run.verdict.widening:
                    predicted = Prediction(predicted.mean, predicted.possible + _clustering_errors(run, animal, rng))
                scores, curves = model.score(animal, run.availability(animal), predicted, rng)
                inside = curves["observed"].between(curves["low"], curves["high"]).mean()
                row = {"animal": animal, **scores, "calibration": inside, "r_hat": float(result.r_hat("mu").max())}
                found.append((row, curves.assign(animal=animal)))
        return found


def _clustering_errors(run: FinishedRun, animal: str, rng: np.random.Generator) -> np.ndarray:
    """Draws of how far the animal's clustered fixes may stray from its true coefficients, beyond independent ones."""
    one, terms = run.animal_fit(animal).stage_one, list(run.verdict.order)
    deviations = one.draws[rng.integers(len(one.draws), size=ENVELOPE_DRAWS)] - one.draws.mean(axis=0)
    errors = np.zeros((ENVELOPE_DRAWS, len(terms)))
    excess = (run.inflation(animal, one.terms) - 1) * is_two_sided(one)
    errors[:, [terms.index(term) for term in one.terms]] = deviations * np.sqrt(excess)
    return errors


def _prediction(quantities: dict[str, Quantity], traits: np.ndarray, rng: np.random.Generator) -> Prediction:
    """For an animal with these traits, less their mean over the other animals."""
    flat = {name: np.concatenate(each.draws) for name, each in quantities.items()}
    means = flat["mu"] + (traits @ flat["effect"] if "effect" in flat else 0)
    picked, terms = rng.integers(len(means), size=ENVELOPE_DRAWS), means.shape[1]
    correlation = np.tile(np.eye(terms), (ENVELOPE_DRAWS, 1, 1))
    if "correlation" in flat:
        first, second = np.triu_indices(terms, 1)
        correlation[:, second, first] = flat["correlation"][picked]  # Cholesky reads the lower half.
    noise = np.linalg.cholesky(correlation + 1e-12 * np.eye(terms)) @ rng.standard_normal((ENVELOPE_DRAWS, terms, 1))
    return Prediction(means.mean(axis=0), means[picked] + flat["sigma"][picked] * noise[..., 0])
