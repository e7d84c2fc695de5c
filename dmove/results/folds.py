"""Stage two without each animal in turn, for validation and for comparing runs. No raster is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from distributed import Client, as_completed

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.new_animal import Prospect, prospect
from dmove.inference.stage_two.quantities import Trace
from dmove.inference.stage_two.sampling import Sampling, pool_animals
from dmove.runs import cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.members import Members
from dmove.runs.plan import generator
from dmove.runs.process.numerics import computing
from dmove.store import storage

MOST_FOLDS = 30
# Scores need the population's means and spreads only to a tenth of an SD, so a fold's chains are short.
SAMPLING = Sampling(chains=4, draws=250, max_sweeps=2000)
MOST_R_HAT = 1.05

Found = TypeVar("Found")
Judge = Callable[[FinishedRun, str, Prospect, np.random.Generator], Found]  # Of one animal that was left out.


@dataclass(frozen=True)
class Judged(Generic[Found]):
    found: Found
    r_hat: float  # Of the population without the animal.


def leave_each_out(
    runs: Sequence[FinishedRun], judge: Judge[Found], client: Client | str | None, workers: int | None
) -> list[dict[str, Judged[Found]]]:
    """For each run, by animal. The runs have the same animals."""
    animals = runs[0].animal_ids
    if len(animals) < 3:
        raise InputError(f"Each animal is predicted from two others or more, and this run has {len(animals)}.")
    count = min(len(animals), MOST_FOLDS)
    if count < len(animals):
        note(f"With {len(animals)} animals, they are left out in {count} groups.")
    folds = [tuple(animals[first::count]) for first in range(count)]
    with cluster.connect(client, workers) as connected, Progress() as progress:
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {run.address: None for run in runs})
        futures = [connected.map(_Fold(run, judge), folds, pure=False) for run in runs]
        for done, _ in enumerate(as_completed([each for own in futures for each in own], loop=connected.loop), 1):
            progress.update("Leaving animals out", done, count * len(runs))
        judged = [{animal: each for fold in own for animal, each in fold.items()} for own in connected.gather(futures)]
    if unsettled := {animal for own in judged for animal, each in own.items() if each.r_hat > MOST_R_HAT}:
        warn(f"The population without {listing(sorted(unsettled))} did not converge, so their scores are rough.")
    return [{animal: own[animal] for animal in animals} for own in judged]


@dataclass(frozen=True)
class _Fold(Generic[Found]):
    run: FinishedRun
    judge: Judge[Found]

    def __call__(self, held_out: tuple[str, ...]) -> dict[str, Judged[Found]]:
        """Pool the other animals, and judge each of these."""
        run, plan = self.run, self.run.plan
        kept = [unit for unit in run.unit_ids if plan.animal_of(unit) not in held_out]
        ones = dict(storage.concurrently(run.address, lambda unit: (unit, run.animal_fit(unit).stage_one), kept))
        rng, others = generator(plan.pooling.seed, "validation", *held_out), Members(plan, list(ones), {})
        with computing():
            model = run.members.hierarchy(ones, list(run.verdict.order))
            result = pool_animals(model, SAMPLING, rng)
            r_hat = float(result.r_hat("mu").max())
            return {
                animal: Judged(self.judge(run, animal, self._prospect(animal, others, model, result.trace), rng), r_hat)
                for animal in held_out
            }

    def _prospect(self, animal: str, others: Members, model: Hierarchy, trace: Trace) -> Prospect:
        members = self.run.members
        own = members.nesting.animal == members.animals.index(animal)
        group = members.group_of(members.units_of(animal)[0]) if members.groups else None
        known = others.groups.index(group) if group in others.groups else None
        return prospect(model, trace, members.predictors.values[own], known)
