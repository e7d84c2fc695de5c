"""Getting a Dask client, and checking that its workers can do the work."""

import gc
import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security

from dmove.common.errors import InputError, RunError, listing, template_of
from dmove.common.notices import note
from dmove.common.version import __version__
from dmove.store import storage

from .process.cores import OWN_CORES
from .process.numerics import computing

WAIT_SECONDS = 0.5
EMBEDDED = ("threads", "processes")
# Dask's own defaults listen on every interface, and its in-process transport looks up a route to the outside.
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
EMBEDDED_CONFIG = {
    # No web pages: they take longer to load than a small study takes to fit.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1TB",
    # Whenever Dask wakes to watch itself, it takes a core or Python's lock from the fits.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
}
# The threads belong to one worker, so there is no work to balance, and the scheduler can send it all tasks at once.
THREADS_CONFIG = {"distributed.scheduler.worker-saturation": math.inf, "distributed.scheduler.work-stealing": False}


def is_embedded(client: Client | str | None) -> bool:
    return client is None or client in EMBEDDED


@contextmanager
def connect(client: Client | str | None, workers: int | None) -> Iterator[Client]:
    """The user's own client is left open; any other is closed, with its cluster."""
    if workers is not None and (not is_embedded(client) or not isinstance(workers, int) or workers < 1):
        raise InputError("--workers sizes the embedded cluster. Give 1 or more, and no scheduler's address.")
    if isinstance(client, Client):
        yield client
        return
    with ExitStack() as stack:
        if is_embedded(client):
            stack.enter_context(computing())  # Once, rather than by each task.
            stack.enter_context(dask.config.set(EMBEDDED_CONFIG | ({} if client == "processes" else THREADS_CONFIG)))
            cluster = stack.enter_context(_embedded_cluster(client == "processes", workers or CPU_COUNT))
            embedded = stack.enter_context(Client(cluster, set_as_default=False))
            # Dask batches messages for 10 ms, and a small run would wait for that several times.
            embedded.scheduler_comm.interval = 0.001
            if client == "processes":
                embedded.run(_load_tasks, wait=False)
            yield embedded
        else:
            yield stack.enter_context(_remote_client(client))


async def _load_tasks() -> None:
    """Import the tasks on a worker while the client is still checking the input.

    Freezing the libraries' objects spares the worker a slow garbage collection at exit.
    """
    from . import tasks  # noqa: F401

    gc.freeze()


@contextmanager
def _embedded_cluster(processes: bool, workers: int) -> Iterator[LocalCluster]:
    size = (
        {"n_workers": workers, "threads_per_worker": 1}
        if processes
        else {"n_workers": 1, "threads_per_worker": workers}
    )
    # Threads share the caller's memory, which Dask would count as theirs and pause them for.
    options = {"memory_limit": 0, "silence_logs": logging.CRITICAL, "resources": {OWN_CORES: workers}}
    # The user's Dask configuration may demand TLS for a cluster elsewhere, with certificates that are not here.
    plain = Security(require_encryption=False, tls_ca_file=None)
    # Dask hands its settings to a new worker through this process's environment, and leaves them there.
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        with LocalCluster(processes=processes, security=plain, **options, **size, **LOOPBACK) as cluster:
            yield cluster
    finally:
        for name, value in before.items() if processes else ():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _remote_client(address: Any) -> Client:
    if not isinstance(address, str) or not (":" in address or address.endswith(".json")):
        raise InputError(f"--scheduler is {address!r}. Give threads, processes, or an address like tcp://HOST:8786.")
    address = str(Path(address).expanduser()) if address.startswith("~") else address
    if address.endswith(".json") and not Path(address).is_file():
        raise InputError(f"--scheduler: there is no scheduler file {address}. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mismatched versions")  # `check_workers` judges those that matter.
            where = {"scheduler_file" if address.endswith(".json") else "address": address}
            return Client(**where, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        tls = " For tls://, set the certificates in Dask's configuration." if address.startswith("tls") else ""
        raise InputError(
            f"No Dask scheduler answers at {storage.shown(address)} ({storage.shown(template_of(error))}). "
            f"Check the address, and that the scheduler runs.{tls}"
        ) from error


def build_id() -> str:
    """The version, and a fingerprint of the source, since two checkouts may share a version."""
    root = Path(__file__).parents[1]
    sources = [path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(root.rglob("*.py"))]
    return f"{__version__}+{storage.digest(*sources)[:8]}"


def what_worker_lacks(needed: Mapping[str, str | None]) -> str | None:
    """`needed` has the groups that must be readable, each with the token that it must hold, if any."""
    for address, token in needed.items():
        place = storage.shown(address.removesuffix("/lease"))
        try:
            label = storage.read_label(address)
        except Exception as error:
            return f"cannot read {place} ({storage.shown(template_of(error))})"
        if label is None or label.get("token") != token:
            return f"cannot see {place}"
    return None


def check_workers(
    client: Client, needed: Mapping[str, str | None], while_waiting: Callable[[], None] | None = lambda: None
) -> None:
    """A cluster without workers is waited for, unless `while_waiting` is None. That may raise to end the wait."""
    try:
        _check_software(client)
        if while_waiting is not None and not client.nthreads():
            note("The cluster has no workers yet; waiting for one.")
            while not client.nthreads():
                while_waiting()
                time.sleep(WAIT_SECONDS)
            _check_software(client)
        remedy = "Keep runs and grids (`dmove ingest`) on an object store or shared disk that workers can use."
        _refuse(client.run(what_worker_lacks, needed), remedy)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(
            f"The cluster could not run a first check ({storage.shown(template_of(error))}). "
            "Check that it is up, and give the scheduler and workers the same packages as here."
        ) from error


def _check_software(client: Client) -> None:
    """Bytecode from another Python crashes the process that loads it, so versions are asked for without any code."""
    found: Any = client.get_versions(packages=["dmove"])
    ours = _versions(found["client"]) | {"dmove": __version__}
    faults = {}
    for place, each in {"the scheduler": found["scheduler"], **found["workers"]}.items():
        theirs = _versions(each)
        wrong = [f"{name} {theirs[name]}, not {ours[name]}" for name in ours if theirs[name] not in (None, ours[name])]
        faults[place] = f"has {'; and '.join(wrong)} as here" if wrong else None
    _refuse(faults, "Install the same on this machine, the scheduler and every worker.")

    builds: dict[str, Any] = client.run(build_id, on_error="return")
    try:
        builds = {"the scheduler": client.run_on_scheduler(build_id), **builds}
    except ImportError as error:
        builds = {"the scheduler": error, **builds}
    build = build_id()
    faults = {
        place: f"has dmove {each}, not {build}" if isinstance(each, str) else f"cannot import dmove ({each})"
        for place, each in builds.items()
        if each != build
    }
    _refuse(faults, "Install the same dmove on the scheduler and every worker.")


def _versions(found: Mapping[str, Any]) -> dict[str, str | None]:
    """None where a package is missing, or runs from a folder without being installed."""
    python, packages = ".".join(found["host"]["python"].split(".")[:2]), found["packages"]
    return {"Python": python, **{name: packages.get(name) for name in ("dask", "distributed", "dmove")}}


def _refuse(faults: Mapping[str, str | None], remedy: str) -> None:
    if fault := next(filter(None, faults.values()), None):
        places = listing((place for place, each in faults.items() if each == fault), 3)
        raise InputError(f"On the cluster, {places} {fault}. {remedy}")
