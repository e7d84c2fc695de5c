"""What the tasks of one process share: the limit on BLAS, and turns."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from dmove.runs import turns

HANDOVERS = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from dmove.runs.blas import single_threaded

def show():
    print(sorted({each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}))

one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
show()
for first, last in [(one, other), (other, one)]:
    early, late = single_threaded(), single_threaded()
    first.submit(early.__enter__).result()
    import scipy.linalg
    last.submit(late.__enter__).result()
    first.submit(early.__exit__, None, None, None).result()
    show()
    last.submit(late.__exit__, None, None, None).result()
    show()
"""


def test_blas_is_limited_while_any_task_runs_and_then_as_the_user_had_it():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", HANDOVERS], env=environment, capture_output=True, text=True, check=True
    )
    own, *later = done.stdout.splitlines()
    assert own == "[2]" or os.cpu_count() == 1
    assert later == ["[1]", own] * 2


def test_tasks_wait_for_a_brief_one_and_not_for_a_long_one(monkeypatch):
    shared, inside, together = turns.Turns(), [], threading.Barrier(4, timeout=60)

    def brief(number):
        with shared.taken():
            inside.append(number)
            threading.Event().wait(0.002)
            return inside.copy(), inside.remove(number)

    def long(_):
        with shared.taken():
            return together.wait()

    with ThreadPoolExecutor(4) as threads:
        assert sorted(threads.map(long, range(4))) == [0, 1, 2, 3]
        monkeypatch.setattr(turns, "TURN_SECONDS", 600)
        assert [seen for seen, _ in threads.map(brief, range(20))] == [[number] for number in range(20)]
