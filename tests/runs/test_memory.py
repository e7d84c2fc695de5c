"""What keeps the memory of a run bounded, however many its tasks or its draws."""

import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import refused

import dmove
from dmove.api.imputed_paths import PathRequest
from dmove.runs.cluster import Cluster

THREADS = 2  # Those of the `client` fixture.


def test_only_a_few_tasks_are_under_way_at_once(client):
    taken = []

    def items():
        for number in range(40):
            taken.append(number)
            yield -number

    results = []
    for result in Cluster(client).map(abs, items()):
        results.append(result)
        assert len(taken) - len(results) <= 2 + 2 * THREADS
    assert sorted(results) == list(range(40))


def write_slowly_unless_first(path):
    if path.name == "0":
        raise ValueError("the first task")
    path.with_suffix(".begun").touch()
    time.sleep(0.1)
    path.with_suffix(".done").touch()


def test_after_a_failure_no_task_is_still_writing_and_the_rest_never_begin(client, tmp_path):
    paths = [tmp_path / str(number) for number in range(200)]
    with pytest.raises(ValueError, match="the first task"):
        list(Cluster(client).map(write_slowly_unless_first, paths))
    begun = {path.stem for path in tmp_path.glob("*.begun")}
    assert begun == {path.stem for path in tmp_path.glob("*.done")}
    assert 0 < len(begun) < len(paths) / 2


def test_draws_that_would_not_fit_in_memory_are_refused_before_any_work(fit, study, monkeypatch):
    bytes_needed = 8 * 6 * 4000  # For one term of six animals.
    monkeypatch.setattr("dmove.api.study.MAX_BYTES_PER_TERM", bytes_needed - 1)
    with refused("too-many-draws"):
        fit(study.tracks, study.raster, dmove.RSF("elev", domain="raster"), out=study.out)
    assert not Path(study.out).exists()


def test_paths_are_handed_over_one_draw_at_a_time():
    x, y = np.random.default_rng(0).normal(0, 0.002, (2, 30)).cumsum(axis=1)
    times = pd.date_range("2020-01-01", periods=30, freq="h")
    tracks = pd.DataFrame({"id": "A", "time": times, "lon": 20 + x, "lat": 60 + y})
    request = PathRequest(None, 3, 0, skip_failed=False, summary=False, plot=None, outliers=None, overwrite=False)
    with ExitStack() as files:
        draws = [set(table["draw"]) for table in request.tables(tracks, files)]
    assert draws == [{0}, {1}, {2}]
