"""What runs on the workers: one task for each animal, and one for stage two."""

import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from distributed import get_worker, rejoin

from dmove.common.errors import InputError, RunError, template_of
from dmove.common.progress import on_compiling
from dmove.common.version import __version__
from dmove.inference.spare_threads import lending
from dmove.inference.stage_two.recording import Report
from dmove.inference.stage_two.sampling import pool_animals
from dmove.landscape.reading.chunks import Chunk
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.open_sources import opened_once
from dmove.models.job import AnimalFit, Job
from dmove.store import sealed, storage
from dmove.store.records import fields_to_fingerprint

from . import result_groups
from .animal_group import read_animal, write_animal
from .lease import HEARTBEAT_SECONDS, check_held, live_lease
from .members import Members, study_terms, term_order
from .numerics import computing
from .plan import Plan, generator
from .store import RunStore
from .worker_threads import Turns, free_threads, waiting_for_store

MIN_REPORT_SECONDS = 0.25  # The least time between two messages of progress from one task.
LEASE_CHECK_SECONDS = HEARTBEAT_SECONDS / 2

_turns = Turns()


@dataclass(frozen=True)
class TaskContext:
    """What every task of a run is told: addresses and numbers, and no data.

    Attributes:
        store: The run's store.
        token: That of the attempt, which is also the topic of the tasks' messages.
        grid: The grid's address, if the model reads one.
        seed: The user's seed.
        pool_size: The number of draws that stage one keeps of each animal.
        version: The client's version of dmove.
    """

    store: RunStore
    token: str
    grid: str | None
    seed: int
    pool_size: int
    version: str = __version__

    def tell(self, *event: Any) -> None:
        """Send a message to the client."""
        get_worker().log_event(self.token, event)

    @contextmanager
    def telling_if_slow(self, *event: Any) -> Iterator[None]:
        """Send a message only if the block lasts a while.

        Nobody could see a quick task running, and the message would cost a good part of its time.
        """
        worker = get_worker()
        done = threading.Event()

        def tell_unless_done() -> None:
            if not done.is_set():
                worker.log_event(self.token, event)

        worker.loop.add_callback(worker.loop.call_later, MIN_REPORT_SECONDS, tell_unless_done)
        try:
            yield
        finally:
            done.set()

    def check_version(self) -> None:
        """Raise unless this worker has the client's version. It may have joined after the cluster was checked."""
        if self.version != __version__:
            raise RunError(
                f"A worker has dmove {__version__}, not {self.version}. Install the same on every worker.",
                code="cluster-versions-differ",
            )

    def check_lease(self) -> None:
        """Raise if the run was cancelled, or another attempt has taken it over."""
        storage.retry(check_held)(self.store, self.token)

    def open_grid(self) -> Grid | None:
        """Return the run's grid, which its tasks on one worker share, and with it its cached chunks."""
        address = self.grid
        if not address:
            return None
        # The token keeps it from a later run, by when the grid may have changed.
        key = (self.token, address)
        return opened_once("grid being fitted", key, lambda: storage.retry(Grid)(address, self.ask_for_chunks))

    def ask_for_chunks(self, chunks: list[Chunk], is_repeat: bool) -> None:
        """Have the client store chunks of rasters that only it can read."""
        self.tell("chunks", chunks)
        if not is_repeat:
            return
        lease = storage.retry(live_lease)(self.store) or {}
        if lease.get("token") != self.token:
            raise RunError(
                "The client, which alone can read the rasters, has stopped. Run the same command again.",
                code="client-stopped",
            )


@dataclass(frozen=True)
class Failure:
    """Why an animal could not be fitted. `cause` is a template, as in `Notice`, and `details` is the traceback."""

    cause: str
    is_bad_input: bool = False
    details: str = ""


@dataclass(frozen=True)
class AnimalTask:
    """One animal's stage one, and the key under which it is stored."""

    context: TaskContext
    animal: str
    key: str
    job: Job
    is_listed: bool  # Whether the store had anything under its key when the attempt began.

    def __dask_tokenize__(self) -> tuple[str, str]:
        """Return a name for the task, for which Dask would otherwise pickle it twice more."""
        return self.context.token, self.key


def telling_of_compiling(topic: str) -> AbstractContextManager[None]:
    """Return a context in which the client is told whenever Numba begins to compile."""
    return on_compiling(lambda: get_worker().log_event(topic, ("compiling",)))


def fit_one_animal(task: AnimalTask) -> str | Failure:
    """Return "fitted", "reused" or a failure. It never raises, since that would stop the other animals' pooling."""
    try:
        task.context.check_version()
        address = task.context.store.animal(task.key)
        if task.is_listed and _is_stored_whole(address):
            return "reused"
        _fit_and_store(task, address)
    except Exception as error:
        cause = template_of(error)
        if not isinstance(error, InputError | RunError):
            cause = f"{type(error).__name__}: {cause}"
        return Failure(
            cause=storage.redacted(cause),
            is_bad_input=isinstance(error, InputError),
            details=storage.redacted(traceback.format_exc()),
        )
    return "fitted"


def _is_stored_whole(address: str) -> bool:
    """Return whether an animal is stored and intact. While an object store answers, the next task has the thread."""
    if not storage.is_remote(address):
        with _turns.taken():
            return sealed.is_whole(address)
    with waiting_for_store():
        is_whole = sealed.is_whole(address)
    if not is_whole:
        rejoin()  # The fit needs a thread again.
    return is_whole


def _fit_and_store(task: AnimalTask, address: str) -> None:
    context = task.context
    with context.telling_if_slow("started", task.animal), ExitStack() as turn:
        turn.enter_context(_turns.taken())
        grid: Any = context.open_grid()
        rng = generator(context.seed, "stage one", task.animal)
        with computing(), telling_of_compiling(context.token):
            fit = task.job.fit(grid, context.pool_size, rng)
        if storage.is_remote(address):  # The next animal need not wait for the upload.
            turn.close()
            turn.enter_context(waiting_for_store())
        write_animal(address, task.animal, fit, not task.is_listed)


def pool_stored_animals(context: TaskContext, plan: Plan, failed: dict[str, str]) -> None:
    """Run stage two and store its result, unless the stored one is current. It reads the run store and nothing else.

    `failed` has the cause for each animal that could not be fitted, and is left out.
    """
    context.check_version()
    context.check_lease()
    store = context.store
    keys = {animal: key for animal, key in plan.animals.items() if animal not in failed}
    fingerprint = storage.digest(keys, fields_to_fingerprint(plan.pooling), plan.traits, plan.versions["dmove"])
    left_out = plan.refused | failed

    if not result_groups.keep_if_current(store, plan, fingerprint, left_out):
        fits = _read_animals(store, plan, keys)
        with computing(), telling_of_compiling(context.token), lending(free_threads()):
            members = Members(plan, list(fits), study_terms(plan, fits))
            stage_ones = {unit: fit.stage_one for unit, fit in fits.items()}
            hierarchy = members.hierarchy(stage_ones, list(term_order(fits)))
            rng = generator(plan.pooling.seed, "stage two")
            pooled = pool_animals(hierarchy, plan.pooling.sampling, rng, _progress_reporter(context))
        context.check_lease()
        result_groups.write_result(store, members, fingerprint, left_out, hierarchy, fits, pooled)

    context.check_lease()
    store.prune(plan)


def _read_animals(store: RunStore, plan: Plan, keys: dict[str, str]) -> dict[str, AnimalFit]:
    details_type = plan.reader.record_types().details

    def read(animal: str) -> AnimalFit:
        try:
            return read_animal(store.animal(keys[animal]), details_type)
        except storage.DamagedStoreError as error:
            raise RunError(
                f"The animal {animal} is damaged in {store}: {template_of(error)}. Run the same command again.",
                code="run-damaged",
            ) from error

    fits = storage.concurrently(store.address, read, keys)
    return dict(zip(keys, fits, strict=True))


def _progress_reporter(context: TaskContext) -> Report:
    """Return a function that tells the client how far stage two is, and stops it when the run is cancelled."""
    next_report = 0.0
    next_lease_check = time.monotonic() + LEASE_CHECK_SECONDS

    def report(activity: str, done: int, total: int) -> None:
        nonlocal next_report, next_lease_check
        now = time.monotonic()
        if now >= next_report:
            next_report = now + MIN_REPORT_SECONDS
            context.tell("sweeps", activity, done, total)
        if now >= next_lease_check:
            context.check_lease()
            next_lease_check = time.monotonic() + LEASE_CHECK_SECONDS

    return report
