"""What the tasks of one process share: the limit on BLAS, the allocator, and turns."""

import os
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from dmove.runs import worker_threads

HANDOVERS = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from dmove.runs.numerics import computing

def show():
    print(sorted({each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}))

one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
show()
for first, last in [(one, other), (other, one)]:
    early, late = computing(), computing()
    first.submit(early.__enter__).result()
    import scipy.linalg
    last.submit(late.__enter__).result()
    first.submit(early.__exit__, None, None, None).result()
    show()
    last.submit(late.__exit__, None, None, None).result()
    show()
"""


def printed(program, **environment):
    return subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | environment, text=True
    ).splitlines()


def test_blas_is_limited_while_any_task_runs_and_then_as_the_user_had_it():
    original, *later = printed(HANDOVERS, OPENBLAS_NUM_THREADS="2")
    assert original == "[2]" or os.cpu_count() == 1
    assert later == ["[1]", original] * 2


def test_tasks_wait_for_a_brief_one_and_not_for_a_long_one(monkeypatch):
    shared = worker_threads.Turns()
    inside = []
    together = threading.Barrier(4, timeout=60)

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
        monkeypatch.setattr(worker_threads, "TURN_SECONDS", 600)
        assert [seen for seen, _ in threads.map(brief, range(20))] == [[number] for number in range(20)]


FORK = """
import os, signal
from dmove.runs.numerics import computing

with computing():
    pass
if os.fork():
    print(os.wait()[1])
else:
    signal.alarm(30)
    with computing():
        pass
    os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_can_compute_too():
    assert printed(FORK) == ["0"]


FAULTS = """
import resource, numpy
from dmove.runs.numerics import computing

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        numpy.ones(100_000)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)

faults()
with computing():
    faults()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_temporary_arrays_reuse_memory_under_the_setting_of_dasks_workers():
    before, after = map(int, printed(FAULTS, MALLOC_TRIM_THRESHOLD_="65536"))
    assert after < before / 20
