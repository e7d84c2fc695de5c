"""Cross-validation over animals: stage two without each animal in turn, for validation and for comparing runs.

Each *fold* pools the stored stage ones of the other animals, so no animal is fitted again and no raster is read. That
gives the predictive distribution of a held-out animal's coefficients, which the caller then scores.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.inference.arrays import Floats
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_two.again import MOST_R_HAT, pool_again
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.new_animal import PredictiveDistribution, predictive_distribution
from dmove.inference.stage_two.quantities import Trace
from dmove.inference.stage_two.recording import spread
from dmove.runs.cluster import Cluster, open_cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.members import Members
from dmove.runs.numerics import computing
from dmove.runs.plan import generator
from dmove.runs.tasks import telling_of_compiling
from dmove.store import storage

MIN_ANIMALS = 3
MAX_FOLDS = 30  # With more animals than this, several are left out together.

Score = TypeVar("Score")
# A function that scores one held-out animal, given the run, its id and its predictive distribution.
Scorer = Callable[[FinishedRun, str, PredictiveDistribution, np.random.Generator], Score]


@dataclass(frozen=True)
class HeldOutResult(Generic[Score]):
    """What the scorer returned for one animal, and the R-hat of the population that was pooled without it."""

    score: Score
    r_hat: float


def leave_each_out(
    runs: Sequence[FinishedRun], scorer: Scorer[Score], client: Client | str | None, workers: int | None
) -> list[dict[str, HeldOutResult[Score]]]:
    """Return, for each run, the result for each animal when it is left out. The runs must have the same animals."""
    animals = runs[0].animal_ids
    folds = _folds(animals)
    addresses = [run.address for run in runs]
    with open_cluster(client, workers, must_read=addresses) as cluster:
        results_by_run = _run_folds(cluster, runs, folds, scorer)

    not_converged = set()
    for results in results_by_run:
        not_converged |= {animal for animal in animals if results[animal].r_hat > MOST_R_HAT}
    if not_converged:
        warn(
            f"The population without {listing(sorted(not_converged))} did not converge, so their scores are rough.",
            code="fold-not-converged",
        )
    return results_by_run


def _folds(animals: list[str]) -> list[tuple[str, ...]]:
    """Return the animals that each fold leaves out. They are dealt to the folds in turn."""
    if len(animals) < MIN_ANIMALS:
        raise InputError(
            f"Each animal is predicted from two others or more, and this run has {len(animals)}.",
            code="too-few-animals",
        )
    fold_count = min(len(animals), MAX_FOLDS)
    if fold_count < len(animals):
        note(f"With {len(animals)} animals, they are left out in {fold_count} groups.", code="grouped-folds")
    return [tuple(animals[first::fold_count]) for first in range(fold_count)]


def _run_folds(
    cluster: Cluster, runs: Sequence[FinishedRun], folds: list[tuple[str, ...]], scorer: Scorer[Score]
) -> list[dict[str, HeldOutResult[Score]]]:
    """Run one task for each fold of each run, and return each run's results in the order of its animals."""
    client = cluster.client
    topic = uuid.uuid4().hex  # On this the workers say that they are compiling.
    with Progress() as progress, cluster.subscribed(topic, lambda event: progress.compiling()):
        futures_by_run = []
        all_futures = []
        for run in runs:
            inputs = client.submit(FoldInputs.of, run, pure=False)
            futures = client.map(_FoldTask(scorer, topic), folds, inputs=inputs, pure=False)
            del inputs  # So that Dask forgets them when the run's folds are done.
            futures_by_run.append(futures)
            all_futures += futures
        for done, _ in enumerate(as_completed(all_futures, loop=client.loop), 1):
            progress.update("Leaving animals out", done, len(all_futures))
        gathered = client.gather(futures_by_run)

    results_by_run = []
    for results_by_fold in gathered:
        results = {}
        for fold_results in results_by_fold:
            results.update(fold_results)
        results_by_run.append({animal: results[animal] for animal in runs[0].animal_ids})
    return results_by_run


@dataclass(frozen=True)
class FoldInputs:
    """What all folds need of a run, read once.

    Attributes:
        run: The run.
        stage_ones: Each unit's stage one.
        start: Some of the run's posterior draws of the units' coefficients, as draws by units by terms.
    """

    run: FinishedRun
    stage_ones: dict[str, StageOne]
    start: Floats

    @classmethod
    def of(cls, run: FinishedRun) -> "FoldInputs":
        """Read them from the run's store."""
        units = run.unit_ids
        stage_ones = storage.concurrently(run.address, lambda unit: run.animal_fit(unit).stage_one, units)
        name = "beta_period" if run.plan.periods else "beta"
        beta = run.draws(name)[name]
        return cls(run, dict(zip(units, stage_ones, strict=True)), spread(beta))


@dataclass(frozen=True)
class _FoldTask(Generic[Score]):
    scorer: Scorer[Score]
    topic: str

    def __call__(self, held_out: tuple[str, ...], inputs: FoldInputs) -> dict[str, HeldOutResult[Score]]:
        """Pool the other animals, and return the result for each of those that are held out."""
        run = inputs.run
        plan = run.plan
        kept = {
            unit: stage_one for unit, stage_one in inputs.stage_ones.items() if plan.animal_of(unit) not in held_out
        }
        is_kept = [unit in kept for unit in inputs.stage_ones]
        kept_members = Members(plan, list(kept), {})
        rng = generator(plan.pooling.seed, "validation", *held_out)
        results = {}
        with computing(), telling_of_compiling(self.topic):
            model = run.members.hierarchy(kept, list(run.verdict.order))
            trace, r_hat = pool_again(model, inputs.start[:, is_kept], run.verdict.route, rng)
            for animal in held_out:
                predictive = _predictive_distribution(animal, run.members, kept_members, model, trace)
                results[animal] = HeldOutResult(self.scorer(run, animal, predictive, rng), r_hat)
        return results


def _predictive_distribution(
    animal: str, all_members: Members, kept_members: Members, model: Hierarchy, trace: Trace
) -> PredictiveDistribution:
    """Return what the kept animals predict of a held-out one, given its predictors, and its group if they have it."""
    is_its_unit = all_members.nesting.animal == all_members.animals.index(animal)
    predictors = all_members.predictors.values[is_its_unit]
    group_index = None
    if all_members.groups:
        group = all_members.group_of(all_members.units_of(animal)[0])
        if group in kept_members.groups:
            group_index = kept_members.groups.index(group)
    return predictive_distribution(model, trace, predictors, group_index)
