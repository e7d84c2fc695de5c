"""One attempt at a run: take the store, protect what it holds, and carry out a plan."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from distributed import Client

from dmove.common.errors import InputError, listing
from dmove.common.progress import Progress
from dmove.landscape.building.run_grid import Setting, stored_grid
from dmove.models.job import Job
from dmove.store import storage

from . import cluster
from .coordinator import Work, coordinate, detach
from .lease import Lease, check_held, live_lease, read_lease
from .plan import FORMAT, Plan
from .spreading import ClusterWorkers
from .store import LABEL, RunStore
from .tasks import Context


@dataclass(frozen=True)
class Execution:
    """Where a run goes and how it is carried out. None of this changes its draws."""

    out: storage.Address
    client: Client | str | None = None
    workers: int | None = None
    overwrite: bool = False
    skip_failed: bool = False
    detach: bool = False


@dataclass
class Attempt:
    store: RunStore
    execution: Execution
    client: Client
    lease: Lease
    earlier: Plan | None  # The latest plan in the store, if it had the same model.
    finished: Plan | None  # That of the stored result, unless it may be replaced.
    stored: Plan | None  # As `earlier`, but also when it is to be replaced: its animals may still be reused.
    begun: bool = False

    def grid_setting(self) -> Setting:
        """A new place inside the run, so that an earlier grid stays whole until this attempt has finished."""
        storage.patient(storage.write_label)(self.store.part("grids"), {})
        token, execution, stored = self.lease.token, self.execution, self.stored
        return Setting(
            self.store.part("grids", token),
            token,
            None if execution.client in (None, "threads") else ClusterWorkers(self.client),
            execution.detach,
            is_new=not self.store.listed_animals(),
            stored=stored_grid(self.store.grid_address(stored) if stored and stored.inputs.grid_options else None),
            is_update=self.earlier is not None,
        )

    def carry_out(self, plan: Plan, jobs: Mapping[str, Job], grid: str | None) -> None:
        if self.finished is not None and plan.replaces_data(self.finished):
            raise _would_discard(self.store, "other data")
        storage.patient(check_held)(self.store, plan.token)
        self.begun = True
        self.store.write_plan(plan)
        pooling = plan.pooling
        work = Work(
            Context(self.store, plan.token, grid, pooling.seed, pooling.pool_size),
            plan,
            jobs,
            self.execution.skip_failed,
        )
        if self.execution.detach:
            detach(self.client, work, self.lease)
        else:
            with Progress() as progress:
                coordinate(self.client, work, self.lease, progress)


@contextmanager
def attempting(execution: Execution, request: Plan, elsewhere: str | None = None) -> Iterator[Attempt]:
    """`request` needs only the options. `elsewhere` is another store that the workers must be able to read.

    Until `carry_out` has begun, any error leaves the store as it was.
    """
    if execution.detach and cluster.is_embedded(execution.client):
        raise InputError("--detach needs a cluster that outlives this command. Give --scheduler ADDRESS.")
    store, token = RunStore(storage.absolute(execution.out)), request.token
    existed = storage.claim(store.address, "run", FORMAT) is not None
    finished = _finished_plan(store) if existed and not execution.overwrite else None
    if finished is not None and (changes := request.option_changes(finished)):
        raise _would_discard(store, f"another {listing(changes)}")
    if existed and live_lease(store):
        raise InputError(
            f"Another run is writing to {store}. Wait for it, stop it with `dmove cancel`, or choose another --out."
        )
    stored = _same_model(store, request) if existed else None
    earlier = None if execution.overwrite else stored

    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(execution.client, execution.workers))
        if not existed:
            storage.start_store(store.address, LABEL)
        attempt = Attempt(store, execution, client, Lease(store, token), earlier, finished, stored)
        stack.callback(_undo_unless_begun, attempt, existed)
        stack.enter_context(attempt.lease)
        if not cluster.is_embedded(execution.client):
            needed = {store.part("lease"): token} | ({elsewhere: None} if elsewhere else {})
            cluster.check_workers(client, needed, None if execution.detach else partial(_wait, attempt.lease))
            attempt.lease.state = {"stage": "preparing"}
        yield attempt


def _wait(lease: Lease) -> None:
    lease.state = {"stage": "waiting"}
    lease.check()


def _same_model(store: RunStore, request: Plan) -> Plan | None:
    with suppress(storage.DamagedStoreError, InputError):
        if (plan := store.plan()) is not None and plan.model_json() == request.model_json():
            return plan
    return None


def _finished_plan(store: RunStore) -> Plan | None:
    try:
        result = store.result()
    except storage.DamagedStoreError:
        return store.plan()
    return result.plan if result else None


def _would_discard(store: RunStore, difference: str) -> InputError:
    return InputError(
        f"{store} holds a finished run with {difference}. Choose another --out, or give --overwrite to replace it."
    )


def _undo_unless_begun(attempt: Attempt, existed: bool) -> None:
    store = attempt.store
    if attempt.begun:
        return
    with suppress(Exception):  # The error that brought us here is the one to report.
        storage.remove(store.part("grids", attempt.lease.token))
        if not storage.children(store.part("grids")):
            storage.remove(store.part("grids"))
        if not existed and read_lease(store) is None and store.plan() is None:
            storage.remove(store.address)
