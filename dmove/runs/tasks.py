"""What runs on the workers: one task for each animal, and one for stage two."""

import functools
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
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.supply import Chunk
from dmove.models.job import AnimalFit, Job
from dmove.models.record import Details
from dmove.store import sealed, storage
from dmove.store.records import essentials

from . import result_groups
from .animal_group import read_animal, write_animal
from .lease import BEAT_SECONDS, check_held, live_lease
from .members import Members, availability_of, term_order
from .plan import Plan, generator
from .process.cores import free_threads
from .process.numerics import computing
from .process.turns import Turns
from .process.waiting import waiting
from .store import RunStore

REPORT_SECONDS = 0.25
_turns = Turns()


@dataclass(frozen=True)
class Context:
    """What every task of a run is told: addresses and numbers, and no data."""

    store: RunStore
    token: str
    grid: str | None
    seed: int
    pool_size: int
    version: str = __version__

    def tell(self, *event: Any) -> None:
        get_worker().log_event(self.token, event)

    def ask_for(self, chunks: list[Chunk], again: bool) -> None:
        """Have the client store chunks of rasters that only it can read."""
        self.tell("chunks", chunks)
        if again and (storage.patient(live_lease)(self.store) or {}).get("token") != self.token:
            raise RunError("The client, which alone can read the rasters, has stopped. Run the same command again.")

    @contextmanager
    def telling_if_slow(self, *event: Any) -> Iterator[None]:
        """Send the event only if the block lasts a while.

        Nobody could see a quick task running, and the message would cost a good part of its time.
        """
        worker, done = get_worker(), threading.Event()

        def tell() -> None:
            if not done.is_set():
                worker.log_event(self.token, event)

        worker.loop.add_callback(worker.loop.call_later, REPORT_SECONDS, tell)
        try:
            yield
        finally:
            done.set()

    def check_version(self) -> None:
        # A worker may have joined after the first check.
        if self.version != __version__:
            raise RunError(f"A worker has dmove {__version__}, not {self.version}. Install the same on every worker.")


@dataclass(frozen=True)
class Failure:
    cause: str
    is_bad_input: bool = False
    details: str = ""


@dataclass(frozen=True)
class AnimalTask:
    context: Context
    animal: str
    key: str
    job: Job
    is_listed: bool  # Whether the store had anything under its key when the attempt began.

    def __dask_tokenize__(self) -> tuple[str, str]:
        """Dask would pickle each task twice more to name it."""
        return self.context.token, self.key


def telling_of_compiling(topic: str) -> AbstractContextManager[None]:
    return on_compiling(lambda: get_worker().log_event(topic, ("compiling",)))


@functools.lru_cache(maxsize=1)
@storage.patient
def _grid_of_run(context: Context) -> Grid:
    """A run's tasks on one worker share one `Grid`, and so its recent chunks.

    The context's token keeps them from a later run, by when the grid may have changed.
    """
    return Grid(str(context.grid), context.ask_for)


def fit_one_animal(task: AnimalTask) -> str | Failure:
    """Returns "fitted", "reused" or a failure. It never raises, since that would stop the other animals' pooling."""
    context, animal = task.context, task.animal
    try:
        context.check_version()
        address = context.store.animal(task.key)
        is_remote = storage.is_remote(address)
        if task.is_listed:
            with waiting() if is_remote else _turns.taken():
                if sealed.is_whole(address):
                    return "reused"
            if is_remote:
                rejoin()
        with context.telling_if_slow("started", animal), ExitStack() as turn:
            turn.enter_context(_turns.taken())
            grid: Any = context.grid and _grid_of_run(context)
            with computing(), telling_of_compiling(context.token):
                fit = task.job.fit(grid, context.pool_size, generator(context.seed, "stage one", animal))
            if is_remote:
                turn.close()
                turn.enter_context(waiting())
            write_animal(address, animal, fit, not task.is_listed)
    except Exception as error:
        cause = (
            template_of(error)
            if isinstance(error, InputError | RunError)
            else f"{type(error).__name__}: {template_of(error)}"
        )
        return Failure(storage.shown(cause), isinstance(error, InputError), storage.shown(traceback.format_exc()))
    return "fitted"


def pool_stored_animals(context: Context, plan: Plan, failed: dict[str, str]) -> None:
    """Stage two. It reads the run store and nothing else."""
    context.check_version()
    store, pooling = context.store, plan.pooling
    storage.patient(check_held)(store, context.token)
    keys = {animal: key for animal, key in plan.animals.items() if animal not in failed}
    basis, left_out = (
        storage.digest(keys, essentials(pooling), plan.traits, plan.versions["dmove"]),
        plan.refused | failed,
    )
    if not result_groups.keep_if_current(store, plan, basis, left_out):
        details = plan.reader.record_types().details
        read = storage.concurrently(store.address, lambda animal: _read(store, animal, keys[animal], details), keys)
        fits = dict(zip(keys, read, strict=True))
        with computing(), telling_of_compiling(context.token), lending(free_threads()):
            members = Members(plan, list(fits), availability_of(plan, fits))
            model = members.hierarchy({unit: fit.stage_one for unit, fit in fits.items()}, list(term_order(fits)))
            pooled = pool_animals(model, pooling.sampling, generator(pooling.seed, "stage two"), _reporter(context))
        storage.patient(check_held)(store, context.token)
        result_groups.write_result(store, members, basis, left_out, model, fits, pooled)
    storage.patient(check_held)(store, context.token)
    store.prune(plan)


def _read(store: RunStore, animal: str, key: str, details: type[Details]) -> AnimalFit:
    try:
        return read_animal(store.animal(key), details)
    except storage.DamagedStoreError as error:
        raise RunError(
            f"The animal {animal} is damaged in {store}: {template_of(error)}. Run the same command again."
        ) from error


def _reporter(context: Context) -> Report:
    """Tells the client how far stage two is, and stops it when the run is cancelled."""
    due = {"report": 0.0, "check": time.monotonic() + BEAT_SECONDS / 2}

    def report(activity: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now >= due["report"]:
            due["report"] = now + REPORT_SECONDS
            context.tell("sweeps", activity, done, total)
        if now >= due["check"]:
            storage.patient(check_held)(context.store, context.token)
            due["check"] = time.monotonic() + BEAT_SECONDS / 2

    return report
