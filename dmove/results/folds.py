"""Stage two without each animal in turn, for validation and for comparing runs. No raster is read."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
from dmove.inference.stage_two.new_animal import Prospect, prospect
from dmove.inference.stage_two.quantities import Trace
from dmove.inference.stage_two.recording import spread
from dmove.runs import cluster
from dmove.runs.finished import FinishedRun
from dmove.runs.members import Members
from dmove.runs.plan import generator
from dmove.runs.process.numerics import computing
from dmove.runs.tasks import telling_of_compiling
from dmove.store import storage

MOST_FOLDS = 30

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
    with cluster.connect(client, workers) as connected, Progress() as progress, _hearing(connected, progress) as topic:
        if not cluster.is_embedded(client):
            cluster.check_workers(connected, {run.address: None for run in runs})
        studies = [connected.submit(_Study.of, run, pure=False) for run in runs]
        futures = [connected.map(_Fold(judge, topic), folds, study=each, pure=False) for each in studies]
        del studies  # So that each is forgotten when its folds are done.
        for done, _ in enumerate(as_completed([each for own in futures for each in own], loop=connected.loop), 1):
            progress.update("Leaving animals out", done, count * len(runs))
        judged = [{animal: each for fold in own for animal, each in fold.items()} for own in connected.gather(futures)]
    if unsettled := {animal for own in judged for animal, each in own.items() if each.r_hat > MOST_R_HAT}:
        warn(f"The population without {listing(sorted(unsettled))} did not converge, so their scores are rough.")
    return [{animal: own[animal] for animal in animals} for own in judged]


@contextmanager
def _hearing(client: Client, progress: Progress) -> Iterator[str]:
    """A topic on which the workers can say that they are compiling."""
    client.subscribe_topic(topic := uuid.uuid4().hex, lambda _: progress.compiling())
    try:
        yield topic
    finally:
        with suppress(Exception):  # A lost connection is reported by the work itself.
            client.unsubscribe_topic(topic)


@dataclass(frozen=True)
class _Study:
    """What all folds need of a run, read once."""

    run: FinishedRun
    ones: dict[str, StageOne]
    start: Floats  # Some states of the units' coefficients.

    @classmethod
    def of(cls, run: FinishedRun) -> "_Study":
        ones = dict(
            storage.concurrently(run.address, lambda unit: (unit, run.animal_fit(unit).stage_one), run.unit_ids)
        )
        (beta,) = run.draws("beta_period" if run.plan.periods else "beta").values()
        return cls(run, ones, spread(beta))


@dataclass(frozen=True)
class _Fold(Generic[Found]):
    judge: Judge[Found]
    topic: str

    def __call__(self, held_out: tuple[str, ...], study: _Study) -> dict[str, Judged[Found]]:
        """Pool the other animals, and judge each of these."""
        run, plan = study.run, study.run.plan
        ones = {unit: one for unit, one in study.ones.items() if plan.animal_of(unit) not in held_out}
        rng, others = generator(plan.pooling.seed, "validation", *held_out), Members(plan, list(ones), {})
        with computing(), telling_of_compiling(self.topic):
            model = run.members.hierarchy(ones, list(run.verdict.order))
            start = study.start[:, [unit in ones for unit in study.ones]]
            trace, r_hat = pool_again(model, start, run.verdict.route, rng)
            return {
                animal: Judged(
                    self.judge(run, animal, _prospect(run.members, animal, others, model, trace), rng), r_hat
                )
                for animal in held_out
            }


def _prospect(members: Members, animal: str, others: Members, model: Hierarchy, trace: Trace) -> Prospect:
    own = members.nesting.animal == members.animals.index(animal)
    group = members.group_of(members.units_of(animal)[0]) if members.groups else None
    known = others.groups.index(group) if group in others.groups else None
    return prospect(model, trace, members.predictors.values[own], known)
