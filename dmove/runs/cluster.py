"""Connect to a Dask cluster, check that its workers can do the work, and send them tasks.

A cluster is *embedded* if dmove starts it on this machine, for the length of one command.
"""

import gc
import itertools
import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, as_completed

from dmove.common.errors import InputError, RunError, listing, template_of
from dmove.common.notices import note
from dmove.common.version import __version__
from dmove.store import storage

from .numerics import computing
from .worker_threads import CORES_RESOURCE

Item = TypeVar("Item")
Output = TypeVar("Output")

WORKER_POLL_SECONDS = 0.5
EMBEDDED_KINDS = ("threads", "processes")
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
THREADS_CONFIG = {
    "distributed.scheduler.worker-saturation": math.inf,
    "distributed.scheduler.work-stealing": False,
}


@dataclass(frozen=True)
class Cluster:
    """A connection to a Dask cluster, as `open_cluster` gives it."""

    client: Client
    is_embedded: bool = False

    def check_workers(
        self, must_read: Mapping[str, str | None], while_waiting: Callable[[], None] | None = lambda: None
    ) -> None:
        """Raise unless the workers have our software and can read our stores. An embedded cluster needs no check.

        Args:
            must_read: The addresses of Zarr groups, each with the token that its label must hold, or None.
            while_waiting: This is called repeatedly while the cluster has no workers, and may raise to end the wait.
                If it is None, workers are not waited for.
        """
        if self.is_embedded:
            return
        try:
            _check_software(self.client)
            if while_waiting is not None and not self.client.nthreads():
                note("The cluster has no workers yet; waiting for one.", code="no-workers-yet")
                while not self.client.nthreads():
                    while_waiting()
                    time.sleep(WORKER_POLL_SECONDS)
                _check_software(self.client)
            _check_access(self.client, must_read)
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(
                f"The cluster could not run a first check ({storage.redacted(template_of(error))}). "
                "Check that it is up, and give the scheduler and workers the same packages as here.",
                code="cluster-check-failed",
            ) from error

    def all_pass(self, test: Callable[[], bool]) -> bool:
        """Return whether `test` is true on every worker. It is not if there are none, since any might yet join."""
        answers = self.client.run(test).values()
        return bool(answers) and all(answers)

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        """Run one task for each item, and yield the results as they are ready.

        Only a few tasks are under way at once, so that memory does not grow with their number.
        """
        client = self.client
        max_under_way = 2 + 2 * sum(client.nthreads().values())
        futures = (client.submit(function, item, pure=False) for item in items)
        under_way = as_completed(itertools.islice(futures, max_under_way), loop=client.loop)
        try:
            for future in under_way:
                under_way.update(itertools.islice(futures, 1))
                yield future.result()
        except Exception:
            # After a failure the caller removes what was written, so no task may still be writing.
            for _ in under_way:
                pass
            raise

    @contextmanager
    def subscribed(self, topic: str, handler: Callable[[tuple[float, Any]], None]) -> Iterator[None]:
        """Call `handler` with the time and the content of each event that a worker logs under `topic`."""
        self.client.subscribe_topic(topic, handler)
        try:
            yield
        finally:
            with suppress(Exception):  # A lost connection is reported by the work itself.
                self.client.unsubscribe_topic(topic)


@contextmanager
def open_cluster(
    client: Client | str | None, workers: int | None, must_read: Iterable[str] = (), *, check: bool = True
) -> Iterator[Cluster]:
    """Connect to the cluster that the user named, and check its workers.

    Args:
        client: The user's own client, a scheduler's address or file, "processes", or "threads", which None also means.
        workers: The size of an embedded cluster. By default it is the number of cores.
        must_read: The addresses of runs or grids that the workers must be able to read.
        check: If this is false, the caller calls `Cluster.check_workers` itself, once it has written what the workers
            must read.
    """
    with connect(client, workers) as connected:
        cluster = Cluster(connected, is_embedded(client))
        if check:
            cluster.check_workers(dict.fromkeys(must_read))
        yield cluster


def is_embedded(client: Client | str | None) -> bool:
    """Return whether `client` asks dmove to start a cluster on this machine."""
    return client is None or client in EMBEDDED_KINDS


@contextmanager
def connect(client: Client | str | None, workers: int | None) -> Iterator[Client]:
    """Yield a Dask client. The user's own is left open afterwards; any other is closed, with its cluster."""
    if workers is not None:
        is_count = isinstance(workers, int) and workers >= 1
        if not is_count or not is_embedded(client):
            raise InputError(
                "--workers sizes the embedded cluster. Give 1 or more, and no scheduler's address.", code="bad-workers"
            )
    if isinstance(client, Client):
        yield client
    elif is_embedded(client):
        with _embedded_client(client == "processes", workers or CPU_COUNT) as embedded:
            yield embedded
    else:
        with _remote_client(client) as remote:
            yield remote


@contextmanager
def _embedded_client(use_processes: bool, workers: int) -> Iterator[Client]:
    config = EMBEDDED_CONFIG if use_processes else EMBEDDED_CONFIG | THREADS_CONFIG
    with ExitStack() as stack:
        stack.enter_context(computing())  # Once, rather than by each task.
        stack.enter_context(dask.config.set(config))
        if use_processes:
            stack.enter_context(_restoring_environment())
        local_cluster = stack.enter_context(_local_cluster(use_processes, workers))
        client = stack.enter_context(Client(local_cluster, set_as_default=False))
        # Dask batches messages for 10 ms, and a small run would wait for that several times.
        client.scheduler_comm.interval = 0.001
        if use_processes:
            client.run(_import_tasks, wait=False)
        yield client


def _local_cluster(use_processes: bool, workers: int) -> LocalCluster:
    return LocalCluster(
        processes=use_processes,
        n_workers=workers if use_processes else 1,
        threads_per_worker=1 if use_processes else workers,
        resources={CORES_RESOURCE: workers},
        # Threads share the caller's memory, which Dask would count as theirs and pause them for.
        memory_limit=0,
        # The user's Dask configuration may demand TLS for a cluster elsewhere, with certificates that are not here.
        security=Security(require_encryption=False, tls_ca_file=None),
        silence_logs=logging.CRITICAL,
        **LOOPBACK,
    )


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Undo the settings that Dask hands to a new worker through this process's environment, and leaves there."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


async def _import_tasks() -> None:
    """Import the tasks on a worker while the client is still checking the input.

    Freezing the libraries' objects spares the worker a slow garbage collection at exit.
    """
    from . import tasks  # noqa: F401

    gc.freeze()


def _remote_client(address: Any) -> Client:
    if not isinstance(address, str) or not (":" in address or address.endswith(".json")):
        raise InputError(
            f"--scheduler is {address!r}. Give threads, processes, or an address like tcp://HOST:8786.",
            code="bad-scheduler",
        )
    if address.startswith("~"):
        address = str(Path(address).expanduser())
    is_file = address.endswith(".json")
    if is_file and not Path(address).is_file():
        raise InputError(
            f"There is no scheduler file {storage.redacted(address)}. Check --scheduler.", code="no-scheduler-file"
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mismatched versions")  # `_check_software` judges those that matter.
            if is_file:
                return Client(scheduler_file=address, set_as_default=False)
            return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        message = (
            f"No Dask scheduler answers at {storage.redacted(address)} ({storage.redacted(template_of(error))}). "
            "Check the address, and that the scheduler runs."
        )
        if address.startswith("tls"):
            message += " For tls://, set the certificates in Dask's configuration."
        raise InputError(message, code="scheduler-unreachable") from error


def _check_software(client: Client) -> None:
    # Bytecode from another Python crashes the process that loads it, so versions are asked for before any code is sent.
    _check_versions(client)
    _check_builds(client)


def _check_versions(client: Client) -> None:
    reports: Any = client.get_versions(packages=["dmove"])
    ours = _versions_in(reports["client"]) | {"dmove": __version__}
    report_of_node = {"the scheduler": reports["scheduler"], **reports["workers"]}
    faults = {}
    for node, report in report_of_node.items():
        differences = []
        for name, version in _versions_in(report).items():
            if version not in (None, ours[name]):
                differences.append(f"{name} {version}, not {ours[name]}")
        if differences:
            faults[node] = f"has {'; and '.join(differences)} as here"
    if faults:
        remedy = "Install the same on this machine, the scheduler and every worker."
        raise InputError(_fault_message(faults, remedy), code="cluster-versions-differ")


def _versions_in(report: Mapping[str, Any]) -> dict[str, str | None]:
    """Return the versions that matter. One is None if its package is missing, or runs without being installed."""
    major_and_minor = report["host"]["python"].split(".")[:2]
    versions: dict[str, str | None] = {"Python": ".".join(major_and_minor)}
    for name in ("dask", "distributed", "dmove"):
        versions[name] = report["packages"].get(name)
    return versions


def _check_builds(client: Client) -> None:
    worker_builds: dict[str, Any] = client.run(build_id, on_error="return")
    try:
        scheduler_build = client.run_on_scheduler(build_id)
    except ImportError as error:
        scheduler_build = error
    our_build = build_id()
    faults = {}
    for node, build in {"the scheduler": scheduler_build, **worker_builds}.items():
        if not isinstance(build, str):
            faults[node] = f"cannot import dmove ({build})"
        elif build != our_build:
            faults[node] = f"has dmove {build}, not {our_build}"
    if faults:
        remedy = "Install the same dmove on the scheduler and every worker."
        raise InputError(_fault_message(faults, remedy), code="cluster-versions-differ")


def build_id() -> str:
    """Return the version with a fingerprint of the source, since two checkouts may share a version."""
    root = Path(__file__).parents[1]
    paths = sorted(root.rglob("*.py"))
    sources = [path.read_bytes().replace(b"\r\n", b"\n") for path in paths]
    return f"{__version__}+{storage.digest(*sources)[:8]}"


def _check_access(client: Client, must_read: Mapping[str, str | None]) -> None:
    answers = client.run(access_fault, must_read)
    faults = {worker: fault for worker, fault in answers.items() if fault}
    if faults:
        remedy = "Keep runs and grids (`dmove ingest`) on an object store or shared disk that workers can use."
        raise InputError(_fault_message(faults, remedy), code="workers-cannot-read")


def access_fault(must_read: Mapping[str, str | None]) -> str | None:
    """Return what keeps this worker from reading the groups in `must_read`, or None if nothing does."""
    for address, token in must_read.items():
        store = storage.redacted(address.removesuffix("/lease"))
        try:
            label = storage.read_label(address)
        except Exception as error:
            return f"cannot read {store} ({storage.redacted(template_of(error))})"
        if label is None or label.get("token") != token:
            return f"cannot see {store}"
    return None


def _fault_message(faults: Mapping[str, str], remedy: str) -> str:
    """Return a message about the first fault, which names the scheduler and the workers that have it."""
    first_fault = next(iter(faults.values()))
    nodes = [node for node, fault in faults.items() if fault == first_fault]
    return f"On the cluster, {listing(nodes, 3)} {first_fault}. {remedy}"
