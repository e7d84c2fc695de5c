"""The cache of chunks serves none that is stale, and the limits on memory are kept and change no result."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from dated import write_weekly
from helpers import CELL, CRS, LEFT, TOP, draws_of, refused, warning_of, write_raster
from walks import START, ssf_walk

import dmove
from dmove.geography.geometry import Window
from dmove.landscape.building import run_grid
from dmove.landscape.layout import CHUNK
from dmove.landscape.reading import grid as grid_module
from dmove.landscape.reading import layer_reader, raster_cache
from dmove.landscape.reading.chunks import Chunk, ChunkCache, chunk_cache
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.layer_reader import LayerReader
from dmove.landscape.reading.source import RasterSource
from dmove.results.maps import blocks
from dmove.store import zarr_arrays

pytestmark = pytest.mark.xdist_group("chunk cache")

SIDE = 2 * CHUNK  # A walk begins in the middle, where the four chunks meet.
VALUES = np.tanh(np.random.default_rng(0).normal(size=(SIDE, SIDE))).astype("float32")
CHUNK_BYTES = CHUNK**2 * 4
ROW, COLUMN = np.random.default_rng(1).integers(SIDE, size=(2, 500))
TRACKS = ssf_walk("A", VALUES, 150, np.random.default_rng(2), 2, 0.2, 0, 1)
MODEL = dmove.SSF("z", dependence="none", controls=15)
OF_A_QUICK_FIT = ("noisy-controls", "not-converged")  # It has few controls and few draws.


@pytest.fixture(scope="module")
def raster(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("raster") / "z.tif", VALUES)


@pytest.fixture(scope="module")
def grid_address(raster, tmp_path_factory):
    return dmove.ingest(raster, tmp_path_factory.mktemp("grid") / "grid")


@pytest.fixture(scope="module")
def fitted(grid_address, client):
    with warning_of(*OF_A_QUICK_FIT):
        return dmove.fit(TRACKS, grid_address, MODEL, draws=20, client=client)


@pytest.fixture
def requests(monkeypatch):
    """The keys in each request for chunks of a whole grid."""
    keys_by_request = []
    read_chunks = zarr_arrays.read_chunks

    def counting(address, keys, *more):
        keys_by_request.append(keys)
        return read_chunks(address, keys, *more)

    monkeypatch.setattr(zarr_arrays, "read_chunks", counting)
    return keys_by_request


def shrink_cache(monkeypatch):
    """Leave room for one chunk, and return a list that gets the bytes really held after every addition."""
    monkeypatch.setattr(chunk_cache, "max_bytes", CHUNK_BYTES)
    held = []
    add = ChunkCache._add

    def measuring(cache, owner, loaded):
        add(cache, owner, loaded)
        with cache._lock:
            held.append(sum(values.nbytes for values in cache._entries.values()))

    monkeypatch.setattr(ChunkCache, "_add", measuring)
    return held


def test_the_least_recently_used_chunk_goes_first_and_owners_are_apart():
    cache = ChunkCache(max_bytes=16)
    loaded = []

    def load(chunks):
        loaded.extend(chunk.layer for chunk in chunks)
        return {chunk: np.zeros(1) for chunk in chunks}

    for layer in "abacab":
        cache.get("grid", [Chunk(layer, 0, 0, None)], load)
    assert loaded == list("abcb")
    cache.get("other grid", [Chunk("b", 0, 0, None)], load)
    assert loaded == list("abcbb")
    assert cache.held_bytes == 16
    cache.discard("grid")
    assert cache.held_bytes == 8


def test_chunks_are_asked_for_together_and_once(grid_address, requests):
    grid = Grid(grid_address)
    grid.sample(["z"], ROW, COLUMN)
    grid.read("z", grid.geometry.window)
    RasterSource.of_grid(grid).raster_cache().sample(["z"], ROW, COLUMN)
    assert list(map(len, requests)) == [4]


def test_sampling_is_the_same_with_a_tiny_cache_and_many_threads(grid_address, requests, monkeypatch):
    held = shrink_cache(monkeypatch)
    monkeypatch.setattr(grid_module, "MAX_CHUNKS_PER_REQUEST", 3)
    grid = Grid(grid_address)
    with ThreadPoolExecutor(4) as threads:
        samples = list(threads.map(lambda _: grid.sample(["z"], ROW, COLUMN)["z"], range(8)))
    assert (np.array(samples) == VALUES[ROW, COLUMN]).all()
    assert max(map(len, requests)) == 3
    assert np.array_equal(grid.read("z", Window(200, 300, 250, 512)), VALUES[200:300, 250:])
    assert max(held) == chunk_cache.held_bytes == CHUNK_BYTES


def test_a_fit_is_the_same_with_a_tiny_cache(fitted, grid_address, fit, monkeypatch):
    held = shrink_cache(monkeypatch)
    assert np.array_equal(draws_of(fit(TRACKS, grid_address, MODEL, draws=20, warns=OF_A_QUICK_FIT)), draws_of(fitted))
    assert max(held) == CHUNK_BYTES


@pytest.mark.parametrize("is_other_landscape", [False, True])
def test_a_simulation_is_the_same_with_a_tiny_cache(fitted, raster, client, monkeypatch, is_other_landscape):
    options = {"paths": 30, "steps": 10, "candidates": 8, "start": "anywhere", "client": client}
    covariates = raster if is_other_landscape else None
    expected = fitted.simulate(None, covariates, **options)
    held = shrink_cache(monkeypatch)
    monkeypatch.setattr(raster_cache, "MAX_PACKED_BYTES", 0)
    pd.testing.assert_frame_equal(fitted.simulate(None, covariates, **options), expected, check_exact=True)
    assert len(held) > 4
    assert max(held) == CHUNK_BYTES


def test_a_full_lookup_table_is_emptied_before_it_takes_in_more(grid_address, monkeypatch):
    monkeypatch.setattr(raster_cache, "MAX_PACKED_BYTES", 2 * CHUNK_BYTES)
    landscape = RasterSource.of_grid(Grid(grid_address)).raster_cache()
    for row, column in zip(ROW[:20, None], COLUMN[:20, None], strict=True):
        assert landscape.sample(["z"], row, column)["z"] == VALUES[row, column]
        assert landscape._tables["z"]._values.nbytes <= 4 * CHUNK_BYTES  # Two slots are never used, and it doubles.


def test_a_map_is_the_same_in_small_pieces(fitted, client, tmp_path, monkeypatch):
    def median_map(name):
        area = (LEFT + 240 * CELL, TOP - 270 * CELL, LEFT + 270 * CELL, TOP - 240 * CELL)
        with rasterio.open(fitted.predict(tmp_path / name, area=area, client=client)) as written:
            return written.read(4)

    expected = median_map("whole.tif")
    held = shrink_cache(monkeypatch)
    monkeypatch.setattr(blocks, "BLOCK", 16)
    monkeypatch.setattr(blocks, "MAX_CELLS_AT_ONCE", 7)
    assert median_map("pieces.tif") == pytest.approx(expected, rel=1e-6)
    assert max(held) == CHUNK_BYTES


def test_an_array_too_large_to_copy_gives_a_partial_grid_and_the_same_draws(fitted, fit, monkeypatch):
    monkeypatch.setattr(run_grid, "MAX_COPIED_CELLS_FROM_MEMORY", VALUES.size - 1)
    centres = CELL * (np.arange(SIDE) + 0.5)
    array = xr.DataArray(VALUES, {"y": TOP - centres, "x": LEFT + centres}, name="z", attrs={"crs": CRS})
    from_memory = fit(TRACKS, array, MODEL, draws=20, warns=OF_A_QUICK_FIT)
    assert Grid(from_memory._run.grid_address).is_partial
    assert np.array_equal(draws_of(from_memory), draws_of(fitted))


def test_a_reader_keeps_only_a_few_dates_open(tmp_path, monkeypatch):
    monkeypatch.setattr(layer_reader, "MAX_OPEN_DATES", 2)
    weeks = VALUES[:20, :5].reshape(4, 5, 5)
    grid = Grid(dmove.ingest({"ndvi": write_weekly(tmp_path / "ndvi", weeks)}, tmp_path / "grid"))
    reader = LayerReader.reopened(grid.recipe, grid.geometry)
    for week in (0, 1, 2, 3, 0):
        date = grid.layers["ndvi"].dates[week]
        assert np.array_equal(reader.read("ndvi", grid.geometry.window, date).values, weeks[week])
    assert len(reader._dated_aligners) == 2


@pytest.mark.parametrize("is_of_files", [False, True])
def test_a_pickled_source_opens_its_layers_itself_and_recodes_them(grid_address, is_of_files):
    grid = Grid(grid_address)
    if is_of_files:
        source = RasterSource.of_files(LayerReader.reopened(grid.recipe, grid.geometry), grid.layers)
    else:
        source = RasterSource.of_grid(grid)
    source = replace(source, recoding={"z": {float(VALUES[0, 0]): 2**24 + 1}})
    on_worker = pickle.loads(pickle.dumps(source))
    assert on_worker.is_within_reach()
    expected = [2**24 + 1, VALUES[0, 1]]
    assert on_worker.read("z", Window(0, 1, 0, 2), None).values[0].tolist() == expected
    assert on_worker.read_chunk(Chunk("z", 0, 0, None)).values[0, :2].tolist() == expected
    assert grid.read("z", Window(0, 1, 0, 1)) == VALUES[0, 0]


def test_a_source_that_only_the_client_has_open_is_within_reach_while_it_is_shared(tmp_path):
    raster = write_raster(tmp_path / "z.tif", VALUES[:5, :5])
    grid = Grid(dmove.ingest(raster, tmp_path / "grid"))
    source = RasterSource.of_files(LayerReader.reopened(grid.recipe, grid.geometry), grid.layers)
    on_worker = pickle.loads(pickle.dumps(source))
    Path(raster).rename(tmp_path / "moved.tif")
    with ExitStack() as stack:
        source.share_with_threads(stack)
        assert on_worker.is_within_reach()
        assert np.array_equal(on_worker.read("z", grid.geometry.window, None).values, VALUES[:5, :5])
    assert not on_worker.is_within_reach()


def sent_to_worker(source):
    return pickle.loads(pickle.dumps(source))


def corner_of(source, name="z", date=None):
    return source.read_chunk(Chunk(name, 0, 0, date)).values[0, 0]


def ingest_constant(value, folder):
    raster = write_raster(folder / "z.tif", np.full((5, 5), value))
    return Grid(dmove.ingest(raster, folder / "grid", overwrite=True))


def test_a_replaced_grid_or_raster_is_read_afresh_here_and_on_a_worker(tmp_path):
    """The third grid has the first one's keys again, and all are still open."""
    grids = []
    for value in (0.5, 1.5, 2.5):
        grid = ingest_constant(value, tmp_path)
        grids.append(grid)
        reader = LayerReader.reopened(grid.recipe, grid.geometry)
        for source in (RasterSource.of_grid(grid), RasterSource.of_files(reader, grid.layers)):
            assert corner_of(sent_to_worker(source)) == corner_of(source) == value


def test_a_fit_on_the_same_workers_reads_the_grid_that_is_there_now(fitted, fit, tmp_path):
    def draws(values):
        grid = dmove.ingest(write_raster(tmp_path / "z.tif", values), tmp_path / "grid", overwrite=True)
        return draws_of(fit(TRACKS, grid, MODEL, draws=20, warns=OF_A_QUICK_FIT))

    assert draws(-VALUES)[..., 0].mean() < 0 < draws_of(fitted)[..., 0].mean()
    assert np.array_equal(draws(VALUES), draws_of(fitted))


def test_a_worker_refuses_another_grid_at_the_clients_address(tmp_path):
    on_worker = sent_to_worker(RasterSource.of_grid(ingest_constant(0.5, tmp_path)))
    ingest_constant(1.5, tmp_path)
    assert not on_worker.is_within_reach()
    with refused("grid-changed", str(tmp_path / "grid")):
        corner_of(on_worker)


def test_a_runs_dates_hold_for_a_grid_that_was_ingested_again_with_others(tmp_path):
    """Dates are no part of a layer's checksum, so a run takes such a grid for its own."""
    weeks = VALUES[:20, :5].reshape(4, 5, 5)

    def ingest(name, first):
        files = write_weekly(tmp_path / name, weeks, first=first)
        return Grid(dmove.ingest({"ndvi": files}, tmp_path / "grid", overwrite=True))

    timeline = ingest("first", START).layers["ndvi"].timeline
    redated = ingest("second", START - pd.Timedelta(weeks=1))
    date = timeline.dates[1]
    assert corner_of(RasterSource.of_grid(redated), "ndvi", date) == weeks[2, 0, 0]
    source = RasterSource.of_grid(redated.with_timelines({"ndvi": timeline}))
    assert corner_of(sent_to_worker(source), "ndvi", date) == weeks[1, 0, 0]
    assert corner_of(source, "ndvi", date) == weeks[1, 0, 0]


def test_a_worker_that_reads_grids_by_turns_fetches_each_chunk_once(grid_address, requests):
    sources = [sent_to_worker(RasterSource.of_grid(Grid(grid_address))) for _ in range(4)]
    for source in 2 * sources:
        corner_of(source)
    assert len(requests) == 4


def test_no_caller_can_change_a_cached_chunk(grid_address):
    grid = Grid(grid_address)
    chunk = Chunk("z", 0, 0, None)
    grid.read("z", chunk.window(grid.geometry))[:] = 0
    RasterSource.of_grid(grid).read_chunk(chunk).values[:] = 0
    assert corner_of(RasterSource.of_grid(grid)) == VALUES[0, 0]
    of_files = RasterSource.of_files(LayerReader.reopened(grid.recipe, grid.geometry), grid.layers)
    with pytest.raises(ValueError, match="read-only"):
        of_files.read_chunk(chunk).values[:] = 0


def test_an_owner_may_be_collected_while_the_cache_is_locked():
    cache = ChunkCache(max_bytes=16)
    owners = [np.zeros(1)]
    chunk = Chunk("z", 0, 0, None)
    cache.get(cache.token_for(owners[0]), [chunk], lambda _: {chunk: np.zeros(1)})

    class Collecting:
        @property
        def nbytes(self):  # The cache asks while it holds its lock.
            owners.clear()
            return 1

    cache.get("other", [chunk], lambda _: {chunk: Collecting()})
    assert cache.held_bytes == 1


@pytest.mark.parametrize("work", ["fit", "map", "simulation", "plot"])
def test_cached_chunks_are_given_back_when_the_work_ends(fitted, grid_address, fit, client, tmp_path, requests, work):
    def cached_owners():
        gc.collect()
        return {owner for owner, _ in chunk_cache._entries}

    before = cached_owners()
    if work == "fit":
        fitted = fit(TRACKS, grid_address, MODEL, draws=20, warns=OF_A_QUICK_FIT)
    elif work == "map":
        fitted.predict(tmp_path / "map.tif", area=(LEFT, TOP - 900, LEFT + 900, TOP), client=client)
    elif work == "simulation":
        fitted.simulate(paths=30, steps=10, candidates=8, start="anywhere", client=client)
    else:
        fitted.plot("fixes")
    assert requests
    assert cached_owners() <= before


def test_a_fit_does_not_keep_the_users_array(fit):
    values = VALUES.copy()
    centres = CELL * (np.arange(SIDE) + 0.5)
    array = xr.DataArray(values, {"y": TOP - centres, "x": LEFT + centres}, name="z", attrs={"crs": CRS})
    result = fit(TRACKS, array, MODEL, draws=20, warns=OF_A_QUICK_FIT)
    reference = weakref.ref(values)
    del array, values
    gc.collect()
    assert reference() is None
    assert len(result.summary())
