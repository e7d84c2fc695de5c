"""The grid that a run makes of its rasters: a whole copy if that is small, and else only what its animals read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import Notice, note
from dmove.common.progress import Progress
from dmove.geography.geometry import Geometry
from dmove.landscape.layout import CHUNK, LayerInfo
from dmove.landscape.reading.chunks import Chunk, reading_order
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.layer_reader import LayerReader, add_extremes
from dmove.landscape.reading.lazy_store import LazyChunkStore
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.sources.survey import ExtremeValues
from dmove.store import storage
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import covariate_times

from .describing import SurveyedLayers, nodata_warnings
from .workers import Workers

# A copy this small takes no time to speak of, and lets the run do without its rasters.
MAX_COPIED_CELLS = 1 << 20
# The limit is higher for what is held in memory, since that cannot be opened again for a map.
MAX_COPIED_CELLS_FROM_MEMORY = 1 << 26
CHUNKS_PER_TASK = 8


@dataclass(frozen=True)
class GridSetting:
    """Where and how a run's grid is made.

    Attributes:
        address: Where it goes.
        token: That of the attempt.
        workers: None if they are threads of this process.
        is_detached: Whether the client leaves the run to the cluster.
        is_new: Whether the run's store holds no earlier attempt.
        stored: The grid of the latest attempt with the same model.
        is_update: Whether that attempt is carried on, and not replaced.
    """

    address: str
    token: str
    workers: Workers | None
    is_detached: bool
    is_new: bool
    stored: Grid | None
    is_update: bool

    @property
    def earlier(self) -> Grid | None:
        """The grid of the attempt that is carried on, if there is one."""
        return self.stored if self.is_update else None

    @property
    def follows_format_1(self) -> bool:
        """Whether the grid must be made as format 1 made it, or the run's stored animals would be refitted."""
        return self.earlier is not None and self.earlier.follows_format_1


def stored_grid(address: str | None) -> Grid | None:
    """Return the grid of an earlier attempt, or None if it is gone, unfinished or damaged."""
    if not address:
        return None
    try:
        return storage.retry(Grid)(address)
    except (InputError, storage.DamagedStoreError):
        return None


def should_be_partial(reader: LayerReader, setting: GridSetting) -> bool:
    """Return whether the run should store only the chunks that its animals read."""
    if setting.follows_format_1 or _is_worth_copying(reader):
        return False
    workers = setting.workers
    if setting.is_detached and workers and not workers.all_pass(reader.recipe.is_within_reach):
        note(
            "The workers may not be able to open the rasters, and this machine cannot read for them once the run is "
            "detached. So the rasters are copied whole into the run.",
            code="rasters-copied-whole",
        )
        return False
    return True


def _is_worth_copying(reader: LayerReader) -> bool:
    sources = reader.sources.values()
    date_count = max((len(source.timeline.dates) for source in sources if source.timeline), default=1)
    cell_count = reader.geometry.window.size * date_count

    has_layer_in_memory = any(source.is_loaded for source in sources)
    has_dated_files = any(source.timeline and not source.is_loaded for source in sources)
    if has_layer_in_memory and not has_dated_files:
        return cell_count <= MAX_COPIED_CELLS_FROM_MEMORY

    if date_count > 1:
        return False
    if any(_can_be_read_in_place(reader, name) for name in reader.recipe.names):
        return False
    return cell_count <= MAX_COPIED_CELLS


def _can_be_read_in_place(reader: LayerReader, name: str) -> bool:
    """Return whether a layer is a user's Zarr that needs no resampling."""
    source = reader.sources.get(name)
    return source is not None and source.is_zarr and reader.aligners[name].method == "copy"


def write_first_chunks(
    surveyed: SurveyedLayers, setting: GridSetting, placed: Tracks, drafts: Mapping[str, LayerInfo]
) -> dict[str, LayerInfo]:
    """Begin a partial grid, and return the drafts finished.

    It computes the chunks under the fixes, and those that the stored attempt read, to see whether they have changed.
    """
    reader = surveyed.reader
    drafts = {name: replace(info, is_in_place=_can_be_read_in_place(reader, name)) for name, info in drafts.items()}
    earlier_checksums = _earlier_checksums(setting.stored, reader.geometry, list(drafts))

    wanted = _chunks_under_fixes(drafts, reader.geometry, placed)
    for name, checksums in earlier_checksums.items():
        dates = set(drafts[name].dates)
        wanted.update(chunk for chunk in checksums if chunk.date in dates)
    store = LazyChunkStore(setting.address, reader.geometry, drafts, reader.recipe, reader)
    _fill(store, sorted(wanted, key=reading_order), setting.workers)

    fingerprints = {}
    extremes: dict[str, ExtremeValues] = {}
    for name in drafts:
        intact = {chunk: checksum for chunk, checksum in store.checksums(name).items() if checksum}
        add_extremes(extremes, [checksum.extremes for checksum in intact.values()])
        current = {chunk: checksum.sha256 for chunk, checksum in intact.items()}
        fingerprints[name] = _layer_fingerprint(name, current, earlier_checksums.get(name, {}), setting)
    return {name: surveyed.finished(name, draft, fingerprints[name], extremes) for name, draft in drafts.items()}


def _layer_fingerprint(
    name: str, current: Mapping[Chunk, str], earlier: Mapping[Chunk, str | None], setting: GridSetting
) -> str:
    """Return the stored attempt's fingerprint if all the chunks that it read are unchanged, and else a new one."""
    if setting.stored and earlier and earlier.items() <= current.items():
        return setting.stored.layers[name].sha256
    # What changed may lie away from the fixes, so in a store with older animals their chunks alone will not do.
    salt = "" if setting.is_new else setting.token
    return storage.digest(sorted(current.items()), salt)


def _earlier_checksums(
    stored: Grid | None, geometry: Geometry, names: Sequence[str]
) -> dict[str, dict[Chunk, str | None]]:
    """Return, by layer, the SHA-256 of each chunk that a partial grid on the same cells read. None is a damaged one."""
    if stored is None or stored.lazy_store is None or stored.geometry != geometry:
        return {}
    by_layer = {}
    for name in names:
        if name in stored.layers:
            checksums = stored.lazy_store.checksums(name)
            by_layer[name] = {chunk: checksum.sha256 if checksum else None for chunk, checksum in checksums.items()}
    return by_layer


def _chunks_under_fixes(layers: Mapping[str, LayerInfo], geometry: Geometry, placed: Tracks) -> set[Chunk]:
    """Return the chunks that hold a fix. Of a layer that changes, they are those of each fix's own date."""
    x, y = placed.fixes[["x", "y"]].to_numpy().T
    row, column = geometry.cell_of(x, y)
    is_on_grid = geometry.window.holds(row, column)
    # One number stands for a chunk's row and column, since that is much faster to make unique than pairs are.
    chunk_number = (row[is_on_grid] // CHUNK) * geometry.columns + column[is_on_grid] // CHUNK

    chunks = set()
    time = None
    for name, info in layers.items():
        if info.timeline is None:
            pairs = [(number, None) for number in np.unique(chunk_number).tolist()]
        else:
            if time is None:
                time = covariate_times(placed)[is_on_grid]
            table = pd.DataFrame({"chunk": chunk_number, "date": info.timeline.at(time)})
            pairs = list(table.dropna().drop_duplicates().itertuples(index=False))
        for number, date in pairs:
            chunk_row, chunk_column = divmod(number, geometry.columns)
            chunks.add(Chunk(name, chunk_row, chunk_column, date))
    return chunks


def _fill(store: LazyChunkStore, chunks: Sequence[Chunk], workers: Workers | None) -> None:
    """Store chunks in batches, on the workers if they see the rasters."""
    starts = range(0, len(chunks), CHUNKS_PER_TASK)
    batches = [chunks[start : start + CHUNKS_PER_TASK] for start in starts]
    if workers is not None and workers.all_pass(store.recipe.is_within_reach):
        task = partial(_fill_on_worker, store.address, store.geometry, store.layers, store.recipe)
        finished = workers.map(task, batches)
    else:
        finished = map(partial(store.fill, for_others=workers is not None), batches)
    with Progress() as progress:
        for done, _ in enumerate(finished, 1):
            progress.update("Reading the rasters, batches", done, len(batches))


def _fill_on_worker(
    address: str, geometry: Geometry, layers: Mapping[str, LayerInfo], recipe: Recipe, chunks: Sequence[Chunk]
) -> None:
    reader = LayerReader.on_worker(recipe, geometry)
    LazyChunkStore(address, geometry, layers, recipe, reader).fill(chunks)


def late_warnings(grid: Grid) -> list[Notice]:
    """Return warnings of no-data codes in the chunks that were first read by the animals' tasks."""
    if grid.lazy_store is None:
        return []
    extremes: dict[str, ExtremeValues] = {}
    already_given: set[Notice] = set()
    for name, info in grid.layers.items():
        checksums = grid.lazy_store.checksums(name).values()
        add_extremes(extremes, [checksum.extremes for checksum in checksums if checksum])
        already_given.update(info.warnings)
    return [warning for warning in nodata_warnings(extremes) if warning not in already_given]
