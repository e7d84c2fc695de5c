from dmove.runs.worker_threads import waiting_for_store as waiting  # noqa: F401  # TEMP
