"""Who is writing to a run store, and whether they are alive.

The holder rewrites a small group every few seconds. Others watch it change, so no two clocks need agree.
"""

import os
import socket
import threading
import time
from typing import Any

import psutil

from dmove.common.errors import RunError
from dmove.store import storage

from .store import RunStore

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 10.0


class StoppedError(RunError):
    """The run was cancelled, or another took its store."""


def _machine() -> str:
    return storage.digest(socket.gethostname())[:16]


def read_lease(store: RunStore) -> dict[str, Any] | None:
    return storage.read_label(store.part("lease"))


def live_lease(store: RunStore) -> dict[str, Any] | None:
    """The lease, if its holder is alive. Finding that out may take until the silence is long enough."""
    first = read_lease(store)
    if first is None or (first["machine"] == _machine() and first["pid"] and not _is_running(first["pid"])):
        return None
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if (now := read_lease(store)) != first:
            return now
    return None


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def is_cancelled(store: RunStore, token: str) -> bool:
    return (storage.read_label(store.part("cancel")) or {}).get("token") == token


def check_held(store: RunStore, token: str) -> None:
    """Raise unless the attempt with this token may go on writing."""
    cancel, lease = storage.concurrently(store.address, storage.read_label, [store.part("cancel"), store.part("lease")])
    if (cancel or {}).get("token") == token:
        raise StoppedError(f"The run in {store} was cancelled. Run the same command again to resume it.")
    if (lease or {}).get("token") != token:
        raise StoppedError(f"Another run has taken over {store}, so this one stopped. Give each run its own --out.")


class Lease:
    """Holds the store while open. What is put in `state` goes out with the next beat."""

    def __init__(self, store: RunStore, token: str, on_worker: bool = False) -> None:
        self.store, self.token = store, token
        self.state: dict[str, Any] = {"stage": "preparing"}
        # A detached run names no process, since the scheduler starts it again elsewhere if its worker dies.
        self._pid = None if on_worker else os.getpid()
        self._stopped: StoppedError | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, daemon=True, name="dmove lease")
        self._handed_over = False

    def __enter__(self) -> "Lease":
        storage.patient(self._beat)()
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop_beating()
        if not self._handed_over:
            self._release()

    def check(self) -> None:
        if self._stopped is not None:
            raise self._stopped

    def hand_over(self) -> None:
        """Leave the lease in place for a task on the cluster."""
        self._stop_beating()
        self.state, self._pid = {"stage": "queued"}, None
        storage.patient(self._beat)()
        self._handed_over = True

    def _stop_beating(self) -> None:
        self._closing.set()
        self._thread.join()

    def _release(self) -> None:
        try:
            if (read_lease(self.store) or {}).get("token") == self.token:
                storage.remove_parts(self.store.address, ["lease", "cancel"])
        except Exception as error:
            if not storage.is_passing(error):  # A lease that cannot be removed lapses by itself.
                raise

    def _beat(self) -> None:
        mark = {"token": self.token, "machine": _machine(), "pid": self._pid, "time": time.time()}
        storage.write_label(self.store.part("lease"), mark | self.state)

    def _keep_beating(self) -> None:
        while not self._closing.wait(BEAT_SECONDS):
            try:
                check_held(self.store, self.token)
                self._beat()
            except StoppedError as error:
                self._stopped = error
                return
            except Exception:  # The tasks will report a store that stays away; the next beat tries again.
                continue
