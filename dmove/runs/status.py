"""Tell how far a run is, from its store alone, and cancel it."""

import time
from dataclasses import dataclass
from typing import Any

from dmove.common.errors import InputError, RunError
from dmove.common.option_names import for_command
from dmove.store import sealed, storage
from dmove.store.faults import explaining_write_errors

from .lease import MAX_SILENCE_SECONDS, POLL_SECONDS, is_cancelled, live_lease, read_lease
from .plan import Plan
from .result import Result
from .store import Ending, RunStore

MAX_CANCEL_SECONDS = 3 * MAX_SILENCE_SECONDS
# What to say of each state of a run, and of each stage of one that is alive.
DESCRIPTIONS = {
    "finished": "Results are ready.",
    "preparing": "The input is being checked and the grid written.",
    "waiting": "The cluster has no workers yet. The run begins when one joins.",
    "fitting": "Animals are being fitted.",
    "pooling": "Stage two is running.",
    "queued": "It was submitted, but no worker has started it. If the cluster is gone, run the same command again.",
    "dead": "Nothing is working on it. Run the same command again to resume.",
    "cancelled": "Run the same command again to resume.",
}


@dataclass(frozen=True)
class Status:
    """How far a run is, worded for the command.

    Attributes:
        state: One of finished, running, queued, dead, failed and cancelled.
        detail: What that means for the user.
        animals: Each animal's state, which is waiting, running, done or failed, and the cause of a failure.
    """

    state: str
    detail: str
    animals: dict[str, tuple[str, str]]


@dataclass(frozen=True)
class _Snapshot:
    """What a run store holds at one moment."""

    store: RunStore
    live_lease: dict[str, Any] | None
    stale_lease: dict[str, Any] | None  # One that nobody renews: that of a queued run, or of a dead one.
    plan: Plan | None
    ending: Ending | None
    result: Result | None  # Only if it is that of `plan`.


def read_status(address: storage.Address) -> Status:
    """Return the status of the run at `address`. Telling a dead run from a live one may take some seconds."""
    snapshot = _take_snapshot(_existing_store(address))
    state, detail = _state_of_run(snapshot)
    return Status(state, detail, _states_of_animals(snapshot))


def _existing_store(address: storage.Address) -> RunStore:
    store = RunStore(storage.absolute(address))
    store.label()  # This raises unless there is a run.
    return store


def _take_snapshot(store: RunStore) -> _Snapshot:
    # The lease is read first, since the run may finish while we watch it.
    live = None
    stale = read_lease(store)
    if stale is None or stale["stage"] != "queued":
        live = live_lease(store)
        stale = None if live else read_lease(store)
    plan = store.plan()
    ending = store.ending()
    result = store.result() if sealed.is_whole(store.part("summary")) else None
    is_current = plan is not None and result is not None and result.plan.token == plan.token
    return _Snapshot(store, live, stale, plan, ending, result if is_current else None)


def _state_of_run(snapshot: _Snapshot) -> tuple[str, str]:
    """Return the run's state, and what to say of it."""
    live = snapshot.live_lease
    stale = snapshot.stale_lease
    result = snapshot.result
    # An attempt holds its lease for a moment after it has written its result.
    if live and (result is None or result.plan.token != live["token"]):
        state = "queued" if live["stage"] == "waiting" else "running"
        return state, DESCRIPTIONS[live["stage"]]
    if result and result.verdict.problems:
        return "finished", "Results are written, but a convergence check failed; see `dmove summary`."
    if result:
        return "finished", DESCRIPTIONS["finished"]
    if snapshot.ending:
        state = snapshot.ending.state
        return state, DESCRIPTIONS.get(state, for_command(snapshot.ending.cause))
    state = "dead"
    if stale and stale["stage"] == "queued":
        state = "cancelled" if is_cancelled(snapshot.store, stale["token"]) else "queued"
    return state, DESCRIPTIONS[state]


def _states_of_animals(snapshot: _Snapshot) -> dict[str, tuple[str, str]]:
    """Return each animal's state and the cause of any failure, in the order of their ids."""
    store = snapshot.store
    plan = snapshot.plan
    if plan is None:
        return {}
    listed_keys = store.listed_animals()
    are_done = storage.concurrently(
        store.address, lambda key: key in listed_keys and _is_done(store, key), plan.animals.values()
    )
    running = snapshot.live_lease.get("running", ()) if snapshot.live_lease else ()
    states = {}
    for animal, is_done in zip(plan.animals, are_done, strict=True):
        if is_done:
            states[animal] = ("done", "")
        elif animal in running:
            states[animal] = ("running", "")
        else:
            states[animal] = ("waiting", "")
    for animal, cause in (plan.refused | _causes_of_failure(snapshot)).items():
        states[animal] = ("failed", for_command(cause))
    return dict(sorted(states.items()))


def _causes_of_failure(snapshot: _Snapshot) -> dict[str, str]:
    """Return why each failed animal failed, from whichever record is the latest."""
    if snapshot.result:
        return snapshot.result.left_out
    if snapshot.ending and not snapshot.live_lease:
        return snapshot.ending.failed
    lease = snapshot.live_lease or snapshot.stale_lease or {}
    return lease.get("failed", {})


def _is_done(store: RunStore, key: str) -> bool:
    try:
        return sealed.read_label(store.animal(key)) is not None
    except storage.DamagedStoreError:
        return False


def cancel(address: storage.Address) -> None:
    """Ask the run to stop, and wait until it has. Finished animals are kept."""
    store = _existing_store(address)
    lease = read_lease(store)
    if lease is None or not _is_under_way(store, lease):
        raise InputError(f"Nothing is running in {store}. `dmove status` shows its state.", code="nothing-running")
    token = lease["token"]
    with explaining_write_errors(store.address):
        storage.retry(storage.write_label)(store.part("cancel"), {"token": token})

    deadline = time.monotonic() + MAX_CANCEL_SECONDS
    while True:
        lease = read_lease(store)
        # A queued run has nothing to stop, and will see the request if a worker ever starts it.
        if not lease or lease["token"] != token or lease["stage"] == "queued":
            return
        if time.monotonic() > deadline:
            raise RunError(
                f"The run in {store} was asked to stop, and has not yet. Check with `dmove status`.",
                code="cancel-timed-out",
            )
        time.sleep(POLL_SECONDS)


def _is_under_way(store: RunStore, lease: dict[str, Any]) -> bool:
    if lease["stage"] == "queued":  # Nobody renews the lease of a queued run.
        return not is_cancelled(store, lease["token"])
    return bool(live_lease(store))
