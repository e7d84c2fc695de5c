"""Predict each animal from the others. Stage one is reused, so no raster is read."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.formulas.predictors import build_predictors
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import Quantity
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.models.availability import Availability
from dmove.models.terms import Terms
from dmove.runs import cluster
from dmove.runs.animal_group import read_animal
from dmove.runs.plan import Plan, Pooling, generator
from dmove.runs.process.numerics import computing
from dmove.runs.store import RunStore

if TYPE_CHECKING:
    from dmove.api.result import Fit

MOST_FOLDS = 30
# Scores need the population's means and spreads to a tenth of an SD, not a full run.
SAMPLING = Sampling(chains=4, draws=250, max_sweeps=2000)
MOST_R_HAT = 1.05
ENVELOPE_DRAWS = 200
BINS = 10
LEVELS = np.linspace(0.1, 0.9, 9)


@dataclass(frozen=True)
class Validation:
    scores: pd.DataFrame  # One row for each animal.
    curves: pd.DataFrame  # animal, term, x, observed, available, low, high


@dataclass(frozen=True)
class _Fold:
    store: RunStore
    plan: Plan
    terms: Terms
    moves: dict[str, float | None]  # For every animal of the run.
    held_out: list[str]


def validate(fit: "Fit", client: Client | str | None, workers: int | None) -> Validation:
    terms, facts = fit._terms("Validation"), fit._result["animals"]
    if len(facts) < 3:
        raise InputError(f"Validation predicts each animal from two others or more, and this run has {len(facts)}.")
    if terms.kind != "ctds" and not terms.is_habitat.any():
        raise InputError("The formula has no habitat term to validate.")
    count, moves = min(len(facts), MOST_FOLDS), {animal: each.get("moves") for animal, each in facts.items()}
    if count < len(facts):
        note(f"With {len(facts)} animals, they are left out in {count} groups.")
    folds = [_Fold(fit._store, fit._plan, terms, moves, list(facts)[first::count]) for first in range(count)]
    with fit._reading(), cluster.connect(client, workers) as connected, Progress() as progress:
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {fit.address: None})
        futures = connected.map(_score_fold, folds, pure=False)
        for done, _ in enumerate(as_completed(futures, loop=connected.loop), 1):
            progress.update("Leaving animals out", done, count)
        scores, curves = zip(*(each for fold in connected.gather(futures) for each in fold), strict=True)
    if unsettled := [each["animal"] for each in scores if each["r_hat"] > MOST_R_HAT]:
        warn(f"The population without {listing(sorted(unsettled))} did not converge, so their scores are rough.")
    return Validation(
        pd.DataFrame(list(scores)).sort_values("animal", ignore_index=True), pd.concat(curves, ignore_index=True)
    )


def _score_fold(fold: _Fold) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    plan, animals = fold.plan, list(fold.moves)
    pooling, kept = Pooling.from_json(plan.pooling), np.array([animal not in fold.held_out for animal in animals])
    predictors = build_predictors(pooling.by, plan.traits, animals)
    ones = [read_animal(fold.store.animal(plan.animals[a])).stage_one for a in animals if a not in fold.held_out]
    names, rng = [column.name for column in fold.terms.columns], generator(pooling.seed, "validation", *fold.held_out)
    found = []
    with computing():
        model = Hierarchy(ones, names, pooling.prior, replace(predictors, values=predictors.values[kept], groups={}))
        result = pool_animals(model, SAMPLING, rng)
        quantities, most_r_hat = result.quantities, float(result.r_hat("mu").max())
        for animal in fold.held_out:
            traits = predictors.values[animals.index(animal)] - predictors.values[kept].mean(axis=0)
            mean, possible = _prediction(quantities, traits, rng)
            own = Availability.read(fold.store.animal(plan.animals[animal]), fold.terms)
            moves = fold.moves[animal]
            scores, curves = (
                _selection(own, fold.terms, mean, possible, rng)
                if moves is None
                else _residence(own, moves, mean, possible, rng)
            )
            inside = curves["observed"].between(curves["low"], curves["high"]).mean()
            found.append(
                ({"animal": animal, **scores, "calibration": inside, "r_hat": most_r_hat}, curves.assign(animal=animal))
            )
    return found


def _prediction(
    quantities: dict[str, Quantity], traits: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The expected coefficients of an animal with these centred traits, and draws of what they could be."""
    flat = {name: np.concatenate(each.draws) for name, each in quantities.items()}
    means = flat["mu"] + (traits @ flat["effect"] if "effect" in flat else 0)
    picked, terms = rng.integers(len(means), size=ENVELOPE_DRAWS), means.shape[1]
    correlation = np.tile(np.eye(terms), (ENVELOPE_DRAWS, 1, 1))
    if "correlation" in flat:
        first, second = np.triu_indices(terms, 1)
        correlation[:, second, first] = flat["correlation"][picked]  # Cholesky reads the lower half.
    noise = np.linalg.cholesky(correlation + 1e-12 * np.eye(terms)) @ rng.standard_normal((ENVELOPE_DRAWS, terms, 1))
    return means.mean(axis=0), means[picked] + flat["sigma"][picked] * noise[..., 0]


def _cuts(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Distinct quantiles below the largest value, moved off the values themselves, which rounding would split."""
    cuts = np.unique(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
    cuts = cuts[cuts < values.max()]
    return (cuts if len(cuts) else np.array([values.min()])) + 1e-9 * np.ptp(values)


def _boyce(used_score: np.ndarray, available_score: np.ndarray, share: np.ndarray) -> float:
    """Spearman's correlation of used over available with the score, in bins of equal availability."""
    cuts = _cuts(available_score, share, np.arange(1, BINS) / BINS)
    used = np.bincount(np.searchsorted(cuts, used_score), minlength=len(cuts) + 1)
    available = np.bincount(np.searchsorted(cuts, available_score), share, len(cuts) + 1)
    ranks = pd.Series(used[available > 0] / available[available > 0]).rank().to_numpy()
    return float(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) if np.ptp(ranks) else np.nan


def _selection(
    own: Availability, terms: Terms, mean: np.ndarray, possible: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, float], pd.DataFrame]:
    """Used-habitat calibration: each term's distribution at the fixes, against what the others predict for it."""
    habitat, rows, uses = terms.is_habitat, own.rows, own.used.shape[1]
    even, predicted = own.shares(0 * mean), np.array([own.shares(b * habitat) for b in possible])
    curves = []
    for place in np.flatnonzero(habitat & (np.ptp(rows, axis=1) > 0)):
        cuts = _cuts(rows[place], even + predicted.mean(axis=0), LEVELS)
        below = rows[place][:, None] <= cuts
        low, high = np.percentile(rng.binomial(uses, (predicted @ below).clip(0, 1)) / uses, [2.5, 97.5], axis=0)
        observed = (own.used[place][:, None] <= cuts).mean(axis=0)
        curve = {"x": cuts, "observed": observed, "available": even @ below, "low": low, "high": high}
        curves.append(pd.DataFrame(curve).assign(term=terms.columns[place].name))
    table = (
        pd.concat(curves)
        if curves
        else pd.DataFrame(columns=["x", "observed", "available", "low", "high", "term"], dtype=float)
    )
    # A step is a choice among what is in reach, so its score counts against the mean of that.
    scores = mean * habitat @ own.available
    usual = (scores * even.reshape(scores.shape)).sum(axis=1) * len(scores)
    return {"boyce": _boyce(mean * habitat @ own.used - usual, (scores - usual[:, None]).ravel(), even)}, table


def _residence(
    own: Availability, moves: float, mean: np.ndarray, possible: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, float], pd.DataFrame]:
    """Hours per move, in bins of the predicted rate. A cell has four ways out, so its stay is a quarter of a way's."""
    rows, hours = own.rows, np.exp(own.log_weight.ravel())
    cuts = _cuts(mean @ rows, hours, np.arange(1, 5) / 5)
    member = np.searchsorted(cuts, mean @ rows)[:, None] == np.arange(len(cuts) + 1)
    made = (
        np.bincount(np.searchsorted(cuts, mean @ own.used), minlength=len(cuts) + 1) * moves / max(1, own.used.shape[1])
    )
    kept = member.any(axis=0)
    member, made = member[:, kept], made[kept]
    exposed = hours @ member / 4
    expected = (hours * np.exp(np.minimum(np.vstack([mean, possible]) @ rows, 20))) @ member
    most, fewest = np.percentile(rng.poisson(expected[1:]), [97.5, 2.5], axis=0)
    # Half a move keeps a bin without any finite.
    stays = {"x": expected[0], "observed": made, "low": most, "high": fewest}
    curves = pd.DataFrame({name: exposed / np.maximum(count, 0.5) for name, count in stays.items()})
    scores = {
        "residence_hours": exposed.sum() / max(moves, 0.5),
        "predicted_hours": exposed.sum() / expected[0].sum(),
        "rank_correlation": _boyce(mean @ own.used, mean @ rows, hours),
    }
    return scores, curves.assign(term="residence time (h)", available=np.nan)
