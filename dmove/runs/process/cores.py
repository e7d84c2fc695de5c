from dmove.runs.worker_threads import free_threads  # noqa: F401  # TEMP
