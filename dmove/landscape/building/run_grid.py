"""The grid that a run makes of its rasters: a whole copy if that is small, and else only what its animals read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from dmove.common.errors import InputError
from dmove.common.notices import Notice, note
from dmove.common.progress import Progress
from dmove.geography.geometry import Geometry
from dmove.landscape.layout import LayerInfo
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.maker import merged, shared_maker
from dmove.landscape.reading.recipe import Recipe
from dmove.landscape.reading.supply import Chunk, Supply, chunks_under
from dmove.store import storage
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import moments

from .describing import Surveyed, code_warnings
from .workers import Workers

# A copy this small takes no time to speak of, and lets the run do without its rasters.
MOST_COPIED_CELLS = 1 << 20
MOST_COPIED_FROM_MEMORY = 1 << 26  # What is held in memory cannot be opened again for a map.
CHUNKS_PER_TASK = 8


@dataclass(frozen=True)
class Setting:
    """Where and how a run's grid is made."""

    address: str
    token: str  # Of the attempt.
    workers: Workers | None  # None if they are threads of this process.
    is_detached: bool
    is_new: bool  # Whether the run's store holds no earlier attempt.
    stored: Grid | None  # That of the latest attempt with the same model.
    is_update: bool  # Whether that attempt is carried on, and not replaced.

    @property
    def earlier(self) -> Grid | None:
        return self.stored if self.is_update else None

    @property
    def keeps_old_ways(self) -> bool:
        """An update of a run from before partial grids must make the same grid, or its animals would be refitted."""
        return self.earlier is not None and self.earlier.has_old_ways


def is_in_place(surveyed: Surveyed, name: str) -> bool:
    source = surveyed.maker.sources.get(name)
    return source is not None and source.is_zarr and surveyed.maker.aligners[name].method == "copy"


def is_partial(surveyed: Surveyed, setting: Setting) -> bool:
    maker = surveyed.maker
    dates = max((len(each.timeline.dates) for each in maker.sources.values() if each.timeline), default=1)
    size = maker.geometry.window.size * dates
    if any(each.is_loaded for each in maker.sources.values()) and not any(
        each.timeline and not each.is_loaded for each in maker.sources.values()
    ):
        is_worth_it = size > MOST_COPIED_FROM_MEMORY
    else:
        is_worth_it = (
            dates > 1 or size > MOST_COPIED_CELLS or any(is_in_place(surveyed, each) for each in maker.recipe.names)
        )
    if setting.keeps_old_ways or not is_worth_it:
        return False
    if setting.is_detached and setting.workers and not setting.workers.all_pass(maker.recipe.is_within_reach):
        note("The workers are not known to see the rasters, and cannot ask for parts once detached. All is copied.")
        return False
    return True


def begin_partial(
    surveyed: Surveyed, setting: Setting, placed: Tracks, drafts: Mapping[str, LayerInfo]
) -> dict[str, LayerInfo]:
    """Make the chunks under the fixes, and those that the stored attempt read, to see whether they have changed."""
    maker, geometry = surveyed.maker, surveyed.maker.geometry
    drafts = {name: replace(info, is_in_place=is_in_place(surveyed, name)) for name, info in drafts.items()}
    row, column = geometry.cell_of(*placed.fixes[["x", "y"]].to_numpy().T)
    inside = geometry.window.holds(row, column)
    before = _read_before(setting.stored, geometry, list(drafts))
    dates = {name: set(info.dates) for name, info in drafts.items()}
    again = (each for name, own in before.items() for each in own if each.date in dates[name])
    wanted = {*chunks_under(drafts, row[inside], column[inside], moments(placed)[inside]), *again}
    supply = Supply(setting.address, geometry, drafts, maker.recipe, maker)
    _fill(supply, sorted(wanted, key=lambda each: each.order), setting.workers)

    receipts = {name: {chunk: each for chunk, each in supply.receipts(name).items() if each} for name in drafts}
    extremes = merged([each.seen for own in receipts.values() for each in own.values()])

    def fingerprint(name: str) -> str:
        now = {chunk: each.sha256 for chunk, each in receipts[name].items()}
        if setting.stored and before.get(name) and before[name].items() <= now.items():
            return setting.stored.layers[name].sha256
        # What changed may lie away from the fixes, so in a store with older animals their chunks alone will not do.
        return storage.digest(sorted(now.items()), "" if setting.is_new else setting.token)

    return {name: surveyed.finished(name, info, fingerprint(name), extremes) for name, info in drafts.items()}


def _read_before(stored: Grid | None, geometry: Geometry, names: Sequence[str]) -> dict[str, dict[Chunk, str | None]]:
    if stored is None or stored.supply is None or stored.geometry != geometry:
        return {}
    receipts = {name: stored.supply.receipts(name) for name in names if name in stored.layers}
    return {
        name: {chunk: each.sha256 if each else None for chunk, each in own.items()} for name, own in receipts.items()
    }


@dataclass(frozen=True)
class _Filler:
    address: str
    geometry: Geometry
    layers: Mapping[str, LayerInfo]
    recipe: Recipe

    def __call__(self, chunks: Sequence[Chunk]) -> None:
        """On a worker."""
        maker = shared_maker(self.recipe, self.geometry)
        Supply(self.address, self.geometry, self.layers, self.recipe, maker).fill(chunks)


def _fill(supply: Supply, chunks: Sequence[Chunk], workers: Workers | None) -> None:
    batches = [chunks[start : start + CHUNKS_PER_TASK] for start in range(0, len(chunks), CHUNKS_PER_TASK)]
    if workers is not None and workers.all_pass(supply.recipe.is_within_reach):
        done = workers.map(_Filler(supply.address, supply.geometry, supply.layers, supply.recipe), batches)
    else:
        done = map(partial(supply.fill, for_others=workers is not None), batches)
    with Progress() as progress:
        for count, _ in enumerate(done, 1):
            progress.update("Reading the rasters, batches", count, len(batches))


def late_warnings(grid: Grid) -> list[Notice]:
    """Of no-data codes in the chunks that were first read by the animals' tasks."""
    if grid.supply is None:
        return []
    seen = [each.seen for name in grid.layers for each in grid.supply.receipts(name).values() if each]
    given = {each for info in grid.layers.values() for each in info.warnings}
    return [each for each in code_warnings(merged(seen)) if each not in given]


def stored_grid(address: str | None) -> Grid | None:
    with suppress(InputError, storage.DamagedStoreError):
        return storage.patient(Grid)(address) if address else None
    return None
