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
from dmove.landscape.reading.chunks import Chunk
from dmove.landscape.reading.grid import Grid
from dmove.models.job import Job
from dmove.store import storage

from .cluster import Cluster
from .lease import MAX_SILENCE_SECONDS, Lease, StoppedError, check_held, read_lease
from .plan import Plan
from .store import Ending
from .tasks import AnimalTask, Failure, TaskContext, fit_one_animal, pool_stored_animals

POLL_SECONDS = 0.2
MAX_CAUSES_SHOWN = 20
KILLED_WORKER_CAUSE = "it killed its worker every time, probably by running out of memory; give the workers more"


@dataclass(frozen=True)
class Work:
    """All that is needed to carry out a plan. `jobs` has one job for each animal, or each period."""

    context: TaskContext
    plan: Plan
    jobs: Mapping[str, Job]
    skip_failed: bool


def coordinate(cluster: Cluster, work: Work, lease: Lease, progress: Progress | None) -> None:
    """Run both stages. If they leave no result, the store says why."""
    coordinator = _Coordinator(cluster.client, work, lease, progress)
    with cluster.subscribed(work.context.token, coordinator.handle_event):
        try:
            coordinator.fit_animals()
            coordinator.check_rasters()
            coordinator.pool()
        except BaseException as error:
            # The first error is the one to report.
            with suppress(Exception):
                cluster.client.cancel(coordinator.futures)
            with suppress(Exception):
                _record_ending(work.plan, lease, error, coordinator.causes)
            raise


def _record_ending(plan: Plan, lease: Lease, error: BaseException, causes: dict[str, str]) -> None:
    """Store why the attempt ended, unless another has taken the store."""
    if not lease.is_held():
        return
    was_stopped = isinstance(error, StoppedError | KeyboardInterrupt)
    state = "cancelled" if was_stopped else "failed"
    lease.store.write_plan(plan, Ending(state, storage.redacted(template_of(error)), causes))


def detach(client: Client, work: Work, lease: Lease) -> None:
    """Leave the run to a task on the cluster, and return once that has started or is safely queued."""
    lease.hand_over()
    # The work may hold a user's function as bytecode, so a worker loads it only once its Python has been checked.
    pickled_work = dumps(work)
    key = f"dmove-run-{lease.token}"
    future = client.submit(_coordinate_on_worker, work.context, pickled_work, key=key, priority=10)
    fire_and_forget(future)
    deadline = time.monotonic() + MAX_SILENCE_SECONDS
    has_workers = bool(client.nthreads())

    def is_on_its_way() -> bool:
        """Return whether the task has yet to reach a worker, or if there is none, the scheduler."""
        if not has_workers:
            task_states = client.sync(client.scheduler.get_task_status, keys=[key])
            return task_states[key] is None
        if time.monotonic() >= deadline:
            return False
        stored_lease = read_lease(lease.store) or {}
        return stored_lease.get("stage") == "queued"

    while not future.done() and is_on_its_way():
        time.sleep(POLL_SECONDS / 2)
    if future.done():
        future.result()  # This raises the task's error, if it had one.
    elif not has_workers:
        note("The cluster has no workers yet. The run is queued, and begins when one joins.", code="run-queued")


def _coordinate_on_worker(context: TaskContext, pickled_work: bytes) -> None:
    store = context.store
    storage.retry(check_held)(store, context.token)
    secede()  # This frees the task's thread, so that a cluster of one thread can still fit the animals.
    with Lease(store, context.token, on_worker=True) as lease:
        cluster = Cluster(get_client())
        try:
            # This worker may have joined after the client's check.
            cluster.check_workers({context.grid: None} if context.grid else {})
        except (InputError, RunError) as error:
            plan = storage.retry(store.plan)()
            if plan:
                cause = f"The worker that took the run says: {template_of(error)}"
                store.write_plan(plan, Ending("failed", cause, {}))
            raise
        coordinate(cluster, loads(pickled_work), lease, None)


@contextmanager
def _explaining_lost_connection() -> Iterator[None]:
    try:
        yield
    except (CancelledError, CommClosedError) as error:
        raise RunError(
            "The connection to the scheduler was lost. Finished animals are kept; run the same command again.",
            code="scheduler-lost",
        ) from error


class _Coordinator:
    """The state of a run while its tasks are under way.

    Attributes:
        futures: The tasks of the present stage.
        outcomes: For each animal whose task has ended, "fitted", "reused" or its failure.
    """

    def __init__(self, client: Client, work: Work, lease: Lease, progress: Progress | None) -> None:
        self.client = client
        self.work = work
        self.lease = lease
        self.progress = progress
        self.futures: list[Future] = []
        self.outcomes: dict[str, str | Failure] = {}
        self._started_animals: set[str] = set()
        self._activity = ("Fitting animals", 0, len(work.jobs))  # The arguments of `Progress.update`.
        self._chunk_requests: deque[list[Chunk]] = deque()
        self._wake_up = threading.Event()

    @cached_property
    def _grid(self) -> Grid | None:
        context = self.work.context
        if not context.grid:
            return None
        return storage.retry(Grid)(context.grid, context.ask_for_chunks)

    @property
    def failures(self) -> dict[str, Failure]:
        """The failures so far, in the order of the animals' ids."""
        failures = {animal: outcome for animal, outcome in self.outcomes.items() if isinstance(outcome, Failure)}
        return dict(sorted(failures.items()))

    @property
    def causes(self) -> dict[str, str]:
        """The cause of each failed animal's failure."""
        return {animal: failure.cause for animal, failure in self.failures.items()}

    def handle_event(self, event: tuple[float, Any]) -> None:
        """Take note of what a task has logged. This runs on the client's own thread, so it must be brief."""
        _, (kind, *details) = event
        if kind == "started":
            (animal,) = details
            self._started_animals.add(animal)
        elif kind == "chunks":
            (chunks,) = details
            self._chunk_requests.append([Chunk(*fields) for fields in chunks])
            self._wake_up.set()
        elif kind == "compiling":
            if self.progress is not None:
                self.progress.compiling()
        else:
            activity, done, total = details
            self._activity = (f"Pooling, {activity}", done, total)

    def fit_animals(self) -> None:
        """Run stage one, with one task for each animal. Raise if any fails, unless it may be left out."""
        context = self.work.context
        plan = self.work.plan
        listed_keys = context.store.listed_animals()
        tasks = []
        animal_of_task: dict[Any, str] = {}
        for number, (animal, job) in enumerate(self.work.jobs.items()):
            key = plan.animals[animal]
            tasks.append(AnimalTask(context, animal, key, job, key in listed_keys))
            # Dask hands back an old result for a task's name that it knows, so names carry this attempt's token.
            animal_of_task[f"dmove-animal-{context.token}", number] = animal

        if tasks:
            self.futures = self.client.map(fit_one_animal, tasks, key=list(animal_of_task))
        for finished in self._as_they_finish("fitting"):
            for future, outcome in zip(finished, self._outcomes_of(finished), strict=True):
                self.outcomes[animal_of_task[future.key]] = outcome
                future.release()
            self._activity = ("Fitting animals", len(self.outcomes), len(tasks))
        self.futures = []

        reused = list(self.outcomes.values()).count("reused")
        if reused:
            units = "periods" if plan.periods else "animals"
            note(f"{reused} of {len(tasks)} {units} were already fitted, and are reused.", code="animals-reused")
        self._check_failures()

    def check_rasters(self) -> None:
        """Check the parts of the rasters that the animals read, which are known only after stage one."""
        grid = self._grid
        if grid is None or grid.lazy_store is None:
            return
        if grid.reader is not None:
            changed_files = grid.lazy_store.recipe.rewritten_files()
            if changed_files:
                raise RunError(
                    f"{listing(changed_files)} changed during the run. Run the same command again.",
                    code="raster-changed",
                )
        warnings = late_warnings(grid)
        for notice in warnings:
            announce(notice)
        plan = replace(self.work.plan, warnings=[*self.work.plan.warnings, *warnings])
        self.work = replace(self.work, plan=plan)

    def pool(self) -> None:
        """Run stage two, as one task."""
        context = self.work.context
        plan = self.work.plan
        future = self.client.submit(pool_stored_animals, context, plan, self.causes, key=f"dmove-pool-{context.token}")
        self.futures = [future]
        self._activity = ("Pooling, animals read", 0, len(plan.animals))
        for _ in self._as_they_finish("pooling"):
            outcome = self._outcome_of(future)
            if isinstance(outcome, Failure):
                raise RunError(f"Stage two failed: {outcome.cause}.", code="stage-two-failed")

    def _outcomes_of(self, futures: list[Future]) -> list[Any]:
        """Return the tasks' results, in one request if none was lost, since a request costs more than a task does."""
        try:
            with _explaining_lost_connection():
                return list(self.client.gather(futures))
        except KilledWorker:
            return [self._outcome_of(future) for future in futures]

    def _outcome_of(self, future: Future) -> Any:
        try:
            with _explaining_lost_connection():
                return future.result()
        except KilledWorker:
            return Failure(KILLED_WORKER_CAUSE)

    def _as_they_finish(self, stage: str) -> Iterator[list[Future]]:
        """Yield the tasks that have newly finished, at each poll and as soon as the last one has."""
        total = len(self.futures)
        finished: list[Future] = []

        def on_finishing(future: Future) -> None:
            finished.append(future)
            if len(finished) == total:
                self._wake_up.set()

        for future in self.futures:
            future.add_done_callback(on_finishing)
        yielded_count = 0
        while yielded_count < total:
            self._report(stage)
            self._wake_up.wait(POLL_SECONDS)
            self._wake_up.clear()
            self._serve_chunk_requests()
            newly_finished = finished[yielded_count:]
            if newly_finished:
                yielded_count += len(newly_finished)
                yield newly_finished

    def _report(self, stage: str) -> None:
        """Say how far the run is, in the lease and to the user. Raise if it has been cancelled."""
        started = self._started_animals.copy()  # Another thread adds to it.
        running = sorted(started - self.outcomes.keys())
        self.lease.state = {"stage": stage, "running": running, "failed": self.causes}
        self.lease.check()
        if self.progress is not None:
            self.progress.update(*self._activity)

    def _serve_chunk_requests(self) -> None:
        """Store the chunks that tasks have asked for, from rasters that only this process can read."""
        while self._chunk_requests and self._grid and self._grid.lazy_store:
            self._grid.lazy_store.fill(self._chunk_requests.popleft(), for_others=True)

    def _check_failures(self) -> None:
        """Raise if any animal failed, unless failed animals may be left out and some others remain."""
        failures = self.failures
        animal_count = len(self.work.plan.animals)
        some_remain = len(failures) != animal_count
        if not failures or (self.work.skip_failed and some_remain):
            return

        animals_by_cause: dict[str, list[str]] = {}
        for animal, failure in failures.items():
            animals_by_cause.setdefault(failure.cause, []).append(animal)
        lines = [f"{len(failures)} of {animal_count} animals could not be fitted:"]
        for cause in list(animals_by_cause)[:MAX_CAUSES_SHOWN]:
            lines.append(f"  {listing(animals_by_cause[cause])}: {cause}")
        if some_remain:
            lines.append(
                "The others are kept. Run the same command again once that is mended, or give --skip-failed to pool "
                "without them."
            )

        is_bad_input = all(failure.is_bad_input for failure in failures.values())
        error_class = InputError if is_bad_input else RunError
        error = error_class("\n".join(lines), code="animals-failed")
        first_failure = next(iter(failures.values()))
        error.add_note(first_failure.details)
        raise error
