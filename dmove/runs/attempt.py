"""One attempt at a run: take the store, protect what it holds, and carry out a plan."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from distributed import Client

from dmove.common.errors import InputError, listing
from dmove.common.progress import Progress
from dmove.landscape.building.run_grid import GridSetting, stored_grid
from dmove.models.job import Job
from dmove.store import storage

from .cluster import Cluster, is_embedded, open_cluster
from .coordinator import Work, coordinate, detach
from .lease import Lease, check_held, live_lease, read_lease
from .plan import FORMAT, Plan
from .store import LABEL, RunStore
from .tasks import TaskContext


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
    """An attempt that holds the lease on its store, and has a cluster.

    Attributes:
        previous_plan: The latest plan in the store, if it had the same model. Its animals and its grid may be reused,
            even if the run is to be replaced.
        protected_plan: The plan of the stored result, unless that may be replaced.
        has_begun: Whether this attempt's plan has been stored.
    """

    store: RunStore
    execution: Execution
    cluster: Cluster
    lease: Lease
    previous_plan: Plan | None
    protected_plan: Plan | None
    has_begun: bool = False

    @property
    def updated_plan(self) -> Plan | None:
        """The plan of the run that this attempt updates, or None if it begins one or replaces one."""
        return None if self.execution.overwrite else self.previous_plan

    def grid_setting(self) -> GridSetting:
        """Return where and how to write this attempt's grid.

        It gets a new group inside the run, so that an earlier grid stays whole until this attempt has finished.
        """
        storage.retry(storage.write_label)(self.store.part("grids"), {})
        token = self.lease.token
        has_other_processes = self.execution.client not in (None, "threads")
        previous_grid = None
        if self.previous_plan and self.previous_plan.inputs.grid_options:
            previous_grid = self.store.grid_address(self.previous_plan)
        return GridSetting(
            self.store.part("grids", token),
            token,
            self.cluster if has_other_processes else None,
            self.execution.detach,
            is_new=not self.store.listed_animals(),
            stored=stored_grid(previous_grid),
            is_update=self.updated_plan is not None,
        )

    def carry_out(self, plan: Plan, jobs: Mapping[str, Job], grid: str | None) -> None:
        """Store the plan, and run both stages or leave them to the cluster. `grid` is the address that jobs read."""
        if self.protected_plan is not None and plan.replaces_data(self.protected_plan):
            raise _would_discard_error(self.store, "other data")
        storage.retry(check_held)(self.store, plan.token)
        self.has_begun = True
        self.store.write_plan(plan)
        context = TaskContext(self.store, plan.token, grid, plan.pooling.seed, plan.pooling.pool_size)
        work = Work(context, plan, jobs, self.execution.skip_failed)
        if self.execution.detach:
            detach(self.cluster.client, work, self.lease)
        else:
            with Progress() as progress:
                coordinate(self.cluster, work, self.lease, progress)


@contextmanager
def attempting(execution: Execution, request: Plan, other_store: str | None = None) -> Iterator[Attempt]:
    """Take the store and a cluster, and yield the attempt. Until `carry_out` begins, any error leaves the store as is.

    Args:
        execution: Where the run goes, and on which cluster.
        request: The plan so far. Only its options and its token are used.
        other_store: The address of a grid or another run that the workers must be able to read.
    """
    if execution.detach and is_embedded(execution.client):
        raise InputError(
            "--detach needs a cluster that outlives this process. Give `--scheduler ADDRESS`.",
            code="detach-needs-cluster",
        )
    store = RunStore(storage.absolute(execution.out))
    store_existed = storage.claim(store.address, "run", FORMAT) is not None
    protected_plan = None
    previous_plan = None
    if store_existed:
        if not execution.overwrite:
            protected_plan = _finished_plan(store)
        _check_may_write(store, request, protected_plan)
        previous_plan = _plan_with_same_model(store, request)

    with ExitStack() as stack:
        # The workers are checked further down, once there is a lease for them to read.
        cluster = stack.enter_context(open_cluster(execution.client, execution.workers, check=False))
        if not store_existed:
            storage.start_store(store.address, LABEL)
        lease = Lease(store, request.token)
        attempt = Attempt(store, execution, cluster, lease, previous_plan, protected_plan)
        stack.callback(_undo_unless_begun, attempt, store_existed)
        stack.enter_context(lease)
        _check_workers(attempt, other_store)
        yield attempt


def _check_may_write(store: RunStore, request: Plan, protected_plan: Plan | None) -> None:
    if protected_plan is not None:
        changed_options = request.option_changes(protected_plan)
        if changed_options:
            raise _would_discard_error(store, f"another {listing(changed_options)}")
    if live_lease(store):
        raise InputError(
            f"Another run is writing to {store}. Wait for it, stop it with `dmove cancel`, or choose another --out.",
            code="store-in-use",
        )


def _check_workers(attempt: Attempt, other_store: str | None) -> None:
    """Check the workers. Reading this attempt's token shows that they see this very store, and not a namesake."""
    lease = attempt.lease
    must_read: dict[str, str | None] = {attempt.store.part("lease"): lease.token}
    if other_store:
        must_read[other_store] = None

    def while_waiting() -> None:
        lease.state = {"stage": "waiting"}
        lease.check()

    attempt.cluster.check_workers(must_read, None if attempt.execution.detach else while_waiting)
    lease.state = {"stage": "preparing"}


def _plan_with_same_model(store: RunStore, request: Plan) -> Plan | None:
    """Return the store's latest plan, if it can be read and has the model and settings of `request`."""
    with suppress(storage.DamagedStoreError, InputError):
        plan = store.plan()
        if plan is not None and plan.model_json() == request.model_json():
            return plan
    return None


def _finished_plan(store: RunStore) -> Plan | None:
    """Return the plan of the stored result. A damaged result is protected too, by the latest plan."""
    try:
        result = store.result()
    except storage.DamagedStoreError:
        return store.plan()
    return result.plan if result else None


def _would_discard_error(store: RunStore, difference: str) -> InputError:
    return InputError(
        f"{store} holds a finished run with {difference}. Choose another --out, or give --overwrite to replace it.",
        code="would-replace-run",
    )


def _undo_unless_begun(attempt: Attempt, store_existed: bool) -> None:
    """Remove what an attempt wrote before it failed, unless its plan was stored."""
    if attempt.has_begun:
        return
    store = attempt.store
    with suppress(Exception):  # The error that brought us here is the one to report.
        storage.remove(store.part("grids", attempt.lease.token))
        if not storage.children(store.part("grids")):
            storage.remove(store.part("grids"))
        if not store_existed and read_lease(store) is None and store.plan() is None:
            storage.remove(store.address)
