"""How many threads a task may use beside its own."""

from distributed import get_worker

# A Dask resource of the embedded cluster's workers. The run has that whole cluster to itself, so stage two may use all
# of its cores, even from a worker process that has one thread.
OWN_CORES = "dmove-cores"


def free_threads() -> int:
    """The calling task's own thread, and those of its worker's cores that no other task is using."""
    state = get_worker().state
    return max(1, 1 + int(state.total_resources.get(OWN_CORES, state.nthreads)) - state.executing_count)
