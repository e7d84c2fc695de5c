from dmove.runs.worker_threads import Turns  # noqa: F401  # TEMP
