"""How far a run is, from its store alone; and cancelling it."""

import time
from dataclasses import dataclass

from dmove.common.errors import InputError, RunError
from dmove.store import sealed, storage
from dmove.store.faults import explained_write

from .lease import SILENCE_SECONDS, is_cancelled, live_lease, read_lease
from .store import RunStore

MEANINGS = {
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
    state: str  # finished, running, queued, dead, failed or cancelled
    detail: str
    animals: dict[str, tuple[str, str]]  # waiting, running, done or failed; and why


def read_status(address: storage.Address) -> Status:
    store = RunStore(storage.absolute(address))
    store.label()
    # First, since the run may finish while we watch it. Nobody renews the lease of a queued run.
    stale = read_lease(store)
    is_queued = stale is not None and stale["stage"] == "queued"
    lease = None if is_queued else live_lease(store)
    stale = stale if is_queued else None if lease else read_lease(store)
    plan, ending = store.plan(), store.ending()
    result = store.result() if sealed.is_whole(store.part("summary")) else None
    finished = plan is not None and result is not None and result.plan.token == plan.token
    if lease and not (finished and plan and lease["token"] == plan.token):
        state, detail = "queued" if lease["stage"] == "waiting" else "running", MEANINGS[lease["stage"]]
    elif ending and not finished:
        state, detail = ending.state, MEANINGS.get(ending.state, ending.cause)
    else:
        state = "finished" if finished else "queued" if stale and stale["stage"] == "queued" else "dead"
        state = "cancelled" if state == "queued" and stale and is_cancelled(store, stale["token"]) else state
        detail = MEANINGS[state]
    if state == "finished" and result and result.verdict.problems:
        detail = "Results are written, but a convergence check failed; see `dmove summary`."
    if plan is None:
        return Status(state, detail, {})

    if finished and result:
        known = result.left_out
    else:
        known = ending.failed if ending and not lease else (lease or stale or {}).get("failed", {})
    animals = {animal: ("failed", cause) for animal, cause in (plan.refused | known).items()}
    listed = store.listed_animals()
    marks = storage.concurrently(
        store.address, lambda key: key in listed and _is_done(store, key), plan.animals.values()
    )
    for animal, done in zip(plan.animals, marks, strict=True):
        running = lease is not None and animal in lease.get("running", ())
        animals.setdefault(animal, ("done" if done else "running" if running else "waiting", ""))
    return Status(state, detail, dict(sorted(animals.items())))


def _is_done(store: RunStore, key: str) -> bool:
    try:
        return sealed.read_label(store.animal(key)) is not None
    except storage.DamagedStoreError:
        return False


def cancel(address: storage.Address) -> None:
    """Ask the run to stop, and wait until it has. Finished animals are kept."""
    store = RunStore(storage.absolute(address))
    store.label()
    lease = read_lease(store)
    if lease is None or (is_cancelled(store, lease["token"]) if lease["stage"] == "queued" else not live_lease(store)):
        raise InputError(f"Nothing is running in {store}. `dmove status` shows its state.")
    with explained_write(store.address):
        storage.patient(storage.write_label)(store.part("cancel"), {"token": lease["token"]})
    deadline = time.monotonic() + 3 * SILENCE_SECONDS
    while (now := read_lease(store)) and now["token"] == lease["token"] and now["stage"] != "queued":
        if time.monotonic() > deadline:
            raise RunError(f"The run in {store} was asked to stop, and has not yet. Check with `dmove status`.")
        time.sleep(0.2)
