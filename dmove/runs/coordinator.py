"""Submit a run's tasks and see them through: from the user's process, or from a task when the run is detached."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from distributed import Client, Future, KilledWorker, fire_and_forget, get_client, secede
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps, loads

from dmove.common.errors import InputError, RunError, listing, template_of
from dmove.common.notices import announce, note
from dmove.common.progress import Progress
from dmove.landscape.building.run_grid import late_warnings
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.supply import Chunk
from dmove.models.job import Job
from dmove.store import storage

from .cluster import check_workers
from .lease import SILENCE_SECONDS, Lease, StoppedError, check_held, read_lease
from .plan import Plan
from .store import Ending
from .tasks import AnimalTask, Context, Failure, fit_one_animal, pool_stored_animals

POLL_SECONDS = 0.2
KILLED = "it killed its worker every time, probably by running out of memory; give the workers more"


@dataclass(frozen=True)
class Work:
    context: Context
    plan: Plan
    jobs: Mapping[str, Job]
    skip_failed: bool


def coordinate(client: Client, work: Work, lease: Lease, progress: Progress | None) -> None:
    """Run both stages. If they leave no result, the store says why."""
    run = _Run(client, work, lease, progress)
    client.subscribe_topic(work.context.token, run.hear)
    try:
        run.fit_animals()
        run.check_rasters()
        run.pool()
    except BaseException as error:
        with suppress(Exception):  # The first error is the one to report.
            client.cancel(run.futures)
        with suppress(Exception):
            if (read_lease(lease.store) or {}).get("token") == lease.token:
                stopped = isinstance(error, StoppedError | KeyboardInterrupt)
                ending = Ending("cancelled" if stopped else "failed", storage.shown(template_of(error)), run.causes)
                lease.store.write_plan(work.plan, ending)
        raise
    finally:
        with suppress(Exception):
            client.unsubscribe_topic(work.context.token)


def detach(client: Client, work: Work, lease: Lease) -> None:
    """Leave the run to a task on the cluster, and return once that has started or is safely queued."""
    lease.hand_over()
    # The work may hold a user's function as bytecode, so a worker loads it only once its Python has been checked.
    future = client.submit(
        _coordinate_on_worker, work.context, dumps(work), key=f"dmove-run-{lease.token}", priority=10
    )
    fire_and_forget(future)
    deadline, has_workers = time.monotonic() + SILENCE_SECONDS, bool(client.nthreads())

    def is_on_its_way() -> bool:
        if has_workers:
            return time.monotonic() < deadline and (read_lease(lease.store) or {}).get("stage") == "queued"
        return client.sync(client.scheduler.get_task_status, keys=[future.key])[future.key] is None

    while not future.done() and is_on_its_way():
        time.sleep(POLL_SECONDS / 2)
    if future.done():
        future.result()
    elif not has_workers:
        note("The cluster has no workers yet. The run is queued, and begins when one joins.")


def _coordinate_on_worker(context: Context, work: bytes) -> None:
    store, token = context.store, context.token
    storage.patient(check_held)(store, token)
    secede()  # Frees this task's thread, so that a cluster of one thread can still fit the animals.
    with Lease(store, token, on_worker=True) as lease:
        try:  # This worker may have joined after the client's check.
            check_workers(get_client(), {context.grid: None} if context.grid else {})
        except (InputError, RunError) as error:
            if plan := storage.patient(store.plan)():
                store.write_plan(plan, Ending("failed", f"The worker that took the run says: {template_of(error)}", {}))
            raise
        coordinate(get_client(), loads(work), lease, None)


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except (CancelledError, CommClosedError) as error:
        raise RunError(
            "The connection to the scheduler was lost. Finished animals are kept; run the same command again."
        ) from error


class _Run:
    def __init__(self, client: Client, work: Work, lease: Lease, progress: Progress | None) -> None:
        self.client, self.work, self.lease, self.progress = client, work, lease, progress
        self.futures: list[Future] = []
        self.outcomes: dict[str, str | Failure] = {}
        self._started: set[str] = set()
        self._activity = ("Fitting animals", 0, len(work.jobs))
        self._asked: deque[list[Chunk]] = deque()
        self._woken = threading.Event()

    @cached_property
    def _grid(self) -> Grid | None:
        context = self.work.context
        return storage.patient(Grid)(context.grid, context.ask_for) if context.grid else None

    @property
    def failures(self) -> dict[str, Failure]:
        return dict(sorted((animal, each) for animal, each in self.outcomes.items() if isinstance(each, Failure)))

    @property
    def causes(self) -> dict[str, str]:
        return {animal: each.cause for animal, each in self.failures.items()}

    def hear(self, event: tuple[float, Any]) -> None:
        kind, *details = event[1]
        if kind == "started":
            self._started.add(details[0])
        elif kind == "chunks":
            self._asked.append([Chunk(*each) for each in details[0]])
            self._woken.set()
        elif kind == "compiling":
            if self.progress is not None:
                self.progress.compiling()
        else:
            self._activity = (f"Pooling, {details[0]}", details[1], details[2])

    def fit_animals(self) -> None:
        context, plan = self.work.context, self.work.plan
        # Dask hands back an old result for a key that it knows, so keys carry this attempt's token.
        animals: dict[Any, str] = {
            (f"dmove-animal-{context.token}", place): animal for place, animal in enumerate(self.work.jobs)
        }
        keys, listed = plan.animals, context.store.listed_animals()
        tasks = [AnimalTask(context, a, keys[a], job, keys[a] in listed) for a, job in self.work.jobs.items()]
        self.futures = self.client.map(fit_one_animal, tasks, key=list(animals)) if tasks else []
        for finished in self._as_they_finish("fitting"):
            for future, outcome in zip(finished, self._outcomes(finished), strict=True):
                self.outcomes[animals[future.key]] = outcome
                future.release()
            self._activity = ("Fitting animals", len(self.outcomes), len(animals))
        self.futures = []
        if reused := sum(each == "reused" for each in self.outcomes.values()):
            units = "periods" if plan.periods else "animals"
            note(f"{reused} of {len(animals)} {units} were already fitted, and are reused.")
        self._refuse_failures()

    def check_rasters(self) -> None:
        """Only now is it known which parts of the rasters the animals read."""
        if (grid := self._grid) is None or grid.supply is None:
            return
        if grid.maker is not None and (changed := grid.supply.recipe.rewritten_files()):
            raise RunError(f"{listing(changed)} changed during the run. Run the same command again.")
        for message in (late := late_warnings(grid)):
            announce(message)
        self.work = replace(self.work, plan=replace(self.work.plan, warnings=[*self.work.plan.warnings, *late]))

    def pool(self) -> None:
        key = f"dmove-pool-{self.work.context.token}"
        self.futures = [
            self.client.submit(pool_stored_animals, self.work.context, self.work.plan, self.causes, key=key)
        ]
        self._activity = ("Pooling, animals read", 0, len(self.work.plan.animals))
        for (future,) in self._as_they_finish("pooling"):
            if isinstance(failure := self._outcome(future), Failure):
                raise RunError(f"Stage two failed: {failure.cause}.")

    def _outcomes(self, futures: list[Future]) -> list[Any]:
        """Fetch all results in one request if none was lost, since a request costs more than scheduling a task does."""
        with suppress(KilledWorker), _connected():
            return list(self.client.gather(futures))
        return [self._outcome(future) for future in futures]

    def _outcome(self, future: Future) -> Any:
        try:
            with _connected():
                return future.result()
        except KilledWorker:
            return Failure(KILLED)

    def _as_they_finish(self, stage: str) -> Iterator[list[Future]]:
        """Yields those that have finished, at each poll and as soon as the last one has."""
        done: list[Future] = []
        total, yielded = len(self.futures), 0

        def record(future: Future) -> None:
            done.append(future)
            if len(done) == total:
                self._woken.set()

        for future in self.futures:
            future.add_done_callback(record)
        while yielded < total:
            running = sorted(self._started.copy() - self.outcomes.keys())
            self.lease.state = {"stage": stage, "running": running, "failed": self.causes}
            self.lease.check()
            if self.progress is not None:
                self.progress.update(*self._activity)
            self._woken.wait(POLL_SECONDS)
            self._woken.clear()
            while self._asked and self._grid and self._grid.supply:
                self._grid.supply.fill(self._asked.popleft(), for_others=True)
            if finished := done[yielded:]:
                yielded += len(finished)
                yield finished

    def _refuse_failures(self) -> None:
        failures = self.failures
        all_failed = len(failures) == len(self.work.plan.animals)
        if not failures or (self.work.skip_failed and not all_failed):
            return
        by_cause: dict[str, list[str]] = {}
        for animal, failure in failures.items():
            by_cause.setdefault(failure.cause, []).append(animal)
        lines = [f"  {listing(animals)}: {cause}" for cause, animals in list(by_cause.items())[:20]]
        remedy = "Run the same command again once that is mended, or give --skip-failed to pool without them."
        kind = InputError if all(each.is_bad_input for each in failures.values()) else RunError
        heading = f"{len(failures)} of {len(self.work.plan.animals)} animals could not be fitted:"
        error = kind("\n".join([heading, *lines, *([] if all_failed else [f"The others are kept. {remedy}"])]))
        error.add_note(next(iter(failures.values())).details)
        raise error
