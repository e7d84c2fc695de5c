"""The lease on a run store, which says who is writing to it and whether they are alive.

The holder rewrites the label of the group `lease` every few seconds, as a heartbeat. Others watch it change, so no two
clocks need agree. The holder is known by the *token* of its attempt.
"""

import os
import socket
import threading
import time
from typing import Any

import psutil

from dmove.common.errors import RunError
from dmove.store import storage
from dmove.store.faults import is_transient

from .store import RunStore

HEARTBEAT_SECONDS = 2.0
MAX_SILENCE_SECONDS = 10.0  # A holder that is silent for longer is taken for dead.
POLL_SECONDS = 0.2


class StoppedError(RunError):
    """The run was cancelled, or another took its store."""


def read_lease(store: RunStore) -> dict[str, Any] | None:
    """Return the stored lease, if there is one, whether or not its holder is alive."""
    return storage.read_label(store.part("lease"))


def live_lease(store: RunStore) -> dict[str, Any] | None:
    """Return the lease if its holder is alive. Finding that out may take `MAX_SILENCE_SECONDS`."""
    first = read_lease(store)
    if first is None:
        return None
    is_local_process = first["machine"] == _machine_id() and first["pid"]
    if is_local_process and not _is_running(first["pid"]):
        return None
    deadline = time.monotonic() + MAX_SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        latest = read_lease(store)
        if latest != first:
            return latest
    return None


def has_token(label: dict[str, Any] | None, token: str) -> bool:
    """Return whether a lease, or a request to cancel, exists and belongs to the attempt with this token."""
    return label is not None and label.get("token") == token


def is_cancelled(store: RunStore, token: str) -> bool:
    """Return whether the attempt with this token has been asked to stop."""
    return has_token(storage.read_label(store.part("cancel")), token)


def check_held(store: RunStore, token: str) -> None:
    """Raise unless the attempt with this token may go on writing."""
    addresses = [store.part("cancel"), store.part("lease")]
    cancellation, lease = storage.concurrently(store.address, storage.read_label, addresses)
    if has_token(cancellation, token):
        raise StoppedError(
            f"The run in {store} was cancelled. Run the same command again to resume it.", code="run-cancelled"
        )
    if not has_token(lease, token):
        raise StoppedError(
            f"Another run has taken over {store}, so this one stopped. Give each run its own --out.",
            code="store-taken-over",
        )


def _machine_id() -> str:
    return storage.digest(socket.gethostname())[:16]


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Lease:
    """A context that holds a run store. What is put in `state` goes out with the next heartbeat."""

    def __init__(self, store: RunStore, token: str, on_worker: bool = False) -> None:
        self.store = store
        self.token = token
        self.state: dict[str, Any] = {"stage": "preparing"}
        # A detached run names no process, since the scheduler starts it again elsewhere if its worker dies.
        self._pid = None if on_worker else os.getpid()
        self._stop_error: StoppedError | None = None
        self._is_handed_over = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, daemon=True, name="dmove lease")

    def __enter__(self) -> "Lease":
        storage.retry(self._beat)()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop_beating()
        if not self._is_handed_over:
            self._release()

    def check(self) -> None:
        """Raise if a heartbeat has found that the run was cancelled or its store was taken. This makes no request."""
        if self._stop_error is not None:
            raise self._stop_error

    def is_held(self) -> bool:
        """Return whether the lease in the store is still this one."""
        return has_token(read_lease(self.store), self.token)

    def hand_over(self) -> None:
        """Leave the lease in place for a task on the cluster."""
        self._stop_beating()
        self.state = {"stage": "queued"}
        self._pid = None
        storage.retry(self._beat)()
        self._is_handed_over = True

    def _beat(self) -> None:
        holder = {"token": self.token, "machine": _machine_id(), "pid": self._pid, "time": time.time()}
        storage.write_label(self.store.part("lease"), holder | self.state)

    def _keep_beating(self) -> None:
        while not self._closing.wait(HEARTBEAT_SECONDS):
            try:
                check_held(self.store, self.token)
                self._beat()
            except StoppedError as error:
                self._stop_error = error
                return
            except Exception:  # The tasks will report a store that stays away; the next beat tries again.
                continue

    def _stop_beating(self) -> None:
        self._closing.set()
        self._thread.join()

    def _release(self) -> None:
        try:
            if self.is_held():
                storage.remove_parts(self.store.address, ["lease", "cancel"])
        except Exception as error:
            if not is_transient(error):  # A lease that cannot be removed lapses by itself.
                raise
