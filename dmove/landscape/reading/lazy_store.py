"""The chunks of a partial grid, each computed from the sources when it is first read.

Every chunk that a run reads leaves a checksum of its values. Checksums are how a changed source is noticed without
reading any more of it than the animals needed.
"""

import hashlib
import json
import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from dmove.common.errors import InputError, listing, template_of
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, ArrayWriter, LayerInfo, chunk_shape
from dmove.landscape.timeline import NO_DATES, Dates
from dmove.store import storage, zarr_arrays

from .chunks import MAX_CHUNKS_PER_REQUEST, Chunk, reading_order
from .layer_reader import ExtremeCounts, LayerReader, WindowValues
from .recipe import Recipe

ASK_AGAIN_SECONDS = 15.0
MIN_PAUSE_SECONDS = 0.01
MAX_PAUSE_SECONDS = 1.0

# The first letter of a stored object's name. The number of its date, if any, its row and its column follow.
VALUES_PREFIX = "c"
CHECKSUM_PREFIX = "r"
CHECKSUM_NAME = re.compile(r"r\.(?:(?P<date>\d+)\.)?(?P<row>\d+)\.(?P<column>\d+)")

# Has the client store these chunks. The flag says that it has been asked for them before.
AskClient = Callable[[list[Chunk], bool], None]


class ChunkChecksum(NamedTuple):
    """What is stored of every chunk that was read, as a JSON list."""

    sha256: str
    extremes: ExtremeCounts

    @classmethod
    def of(cls, reading: WindowValues) -> "ChunkChecksum":
        """Return the checksum of a chunk that has just been read from the sources."""
        content = np.ascontiguousarray(reading.values).data
        return cls(hashlib.sha256(content).hexdigest(), reading.extremes)


def layer_changed_error(name: str, info: LayerInfo, remedy: str = "") -> InputError:
    """Return the error for a layer whose sources no longer give the values that the run read."""
    message = f"The layer {name!r} ({info.origin}) has changed since the run first read it. {remedy}"
    return InputError(message.rstrip(), code="layer-changed")


class LazyChunkStore:
    """Gives a partial grid its chunks: stored ones if there are any, else from the sources, else from the client.

    It writes to the grid only while a run is under way, which is when it is given a `reader` or `ask_client`.
    """

    def __init__(
        self,
        address: str,
        geometry: Geometry,
        layers: Mapping[str, LayerInfo],
        recipe: Recipe,
        reader: LayerReader | None = None,
        ask_client: AskClient | None = None,
    ) -> None:
        self.address = address
        self.geometry = geometry
        self.layers = layers
        self.recipe = recipe
        self._reader = reader
        self._ask_client = ask_client
        self._is_writable = reader is not None or ask_client is not None
        self._has_tried_sources = reader is not None
        self._why_no_reader = ""
        self._lock = threading.Lock()

    def chunks(self, wanted: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        """Return the values of the chunks, or raise an `InputError` if some can no longer be had."""
        in_place = {chunk for chunk in wanted if self.layers[chunk.layer].is_in_place}
        if in_place and self.reader() is not None:
            values = self.stored([chunk for chunk in wanted if chunk not in in_place])
        else:
            values = self.stored(wanted)

        missing = [chunk for chunk in wanted if chunk not in values]
        if not missing:
            return values

        reader = self.reader()
        if reader is not None:
            # A derived tile reports its inputs' extremes only once, so two threads must not both write its checksum.
            with nullcontext() if in_place.issuperset(missing) else self._lock:
                return values | self._from_sources(reader, missing, for_others=False)

        if self._ask_client is None:
            raise InputError(
                f"The run holds only the cells that its animals needed, and these are others. {self._why_no_reader} "
                "Put the rasters back as they were, or fit the run again.",
                code="cells-not-stored",
            )
        return values | self._from_client(missing, self._ask_client)

    def fill(self, wanted: Sequence[Chunk], for_others: bool = False) -> None:
        """Store chunks ahead of their use. `for_others` includes layers that this machine would read in place."""
        reader = self.reader()
        if reader is None:
            raise InputError(
                f"A worker cannot read the rasters. {self._why_no_reader} Put them where all workers can.",
                code="worker-lacks-rasters",
            )
        for start in range(0, len(wanted), MAX_CHUNKS_PER_REQUEST):
            batch = wanted[start : start + MAX_CHUNKS_PER_REQUEST]
            stored = self.stored(batch)
            missing = [chunk for chunk in batch if chunk not in stored]
            self._from_sources(reader, missing, for_others)

    def reader(self) -> LayerReader | None:
        """Return a reader of the sources, or None unless this machine sees them as the run did."""
        if self._has_tried_sources:
            return self._reader
        with self._lock:
            if not self._has_tried_sources:
                try:
                    self._reader = self._reopen_sources()
                except InputError as error:
                    self._why_no_reader = template_of(error)
                self._has_tried_sources = True
        return self._reader

    def require_unchanged(self, reader: LayerReader, dates: Dates = NO_DATES) -> None:
        """Raise an `InputError` unless `reader` gives the same values in every chunk that the run read.

        Of a layer in `dates`, only that date is checked.
        """
        for name, info in self.layers.items():
            chunks = self.read_so_far(name)
            if name in dates:
                chunks = [chunk for chunk in chunks if chunk.date == dates[name]]
            for chunk, stored in self._read_checksums(chunks).items():
                reading = reader.read(name, chunk.window(self.geometry), chunk.date)
                if stored is None or ChunkChecksum.of(reading).sha256 != stored.sha256:
                    raise layer_changed_error(name, info)

    def stored(self, wanted: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        """Return those of the chunks that are stored. One that is damaged, or is still being written, is left out."""
        keys = [self._key(chunk, VALUES_PREFIX) for chunk in wanted]
        shape = chunk_shape(self.geometry)
        values = {}
        for chunk, key, content in zip(wanted, keys, self._get(keys), strict=True):
            if content is None:
                continue
            with suppress(storage.DamagedStoreError):
                values[chunk] = zarr_arrays.decode_chunk(key, content, self.layers[chunk.layer].dtype, shape)
        return values

    def read_stored(self, name: str, window: Window, date: float | None) -> np.ndarray:
        """Return a window from the stored chunks alone, with NaN elsewhere. The sources are never opened."""
        values = np.full(window.shape, np.nan)
        for part in window.blocks(CHUNK, CHUNK):
            chunk = Chunk.holding(name, part, date)
            stored = self.stored([chunk])
            if chunk in stored:
                in_chunk = part.within(chunk.window(self.geometry))
                values[part.within(window)] = stored[chunk][in_chunk]
        return values

    def read_so_far(self, name: str) -> list[Chunk]:
        """Return the chunks of a layer that have a checksum, in reading order."""
        info = self.layers[name]
        chunks = []
        for stored_name in storage.retry(storage.children)(f"{self.address}/{info.key}"):
            match = CHECKSUM_NAME.fullmatch(stored_name)
            if match:
                date = info.dates[int(match["date"] or 0)]
                chunks.append(Chunk(name, int(match["row"]), int(match["column"]), date))
        return sorted(chunks, key=reading_order)

    def checksums(self, name: str) -> dict[Chunk, ChunkChecksum | None]:
        """Return the checksum of each chunk of a layer that was read. None stands for a damaged one."""
        return self._read_checksums(self.read_so_far(name))

    def _reopen_sources(self) -> LayerReader:
        changed = self.recipe.changed_files()
        if self._is_writable and (changed or not self.recipe.is_of_files):
            raise InputError(
                f"It does not see {listing(changed) or 'them'} as the client does.", code="worker-lacks-rasters"
            )
        reader = LayerReader.reopened(self.recipe, self.geometry)
        if changed:  # A file that was only copied will do.
            self.require_unchanged(reader)
        return reader

    def _key(self, chunk: Chunk, prefix: str) -> str:
        return self.layers[chunk.layer].chunk_key(chunk.date, chunk.row, chunk.column, prefix)

    def _get(self, keys: Sequence[str]) -> list[bytes | None]:
        return storage.retry(storage.get)(self.address, keys) if keys else []

    def _read_checksums(self, chunks: Sequence[Chunk]) -> dict[Chunk, ChunkChecksum | None]:
        keys = [self._key(chunk, CHECKSUM_PREFIX) for chunk in chunks]
        checksums: dict[Chunk, ChunkChecksum | None] = dict.fromkeys(chunks)
        for chunk, content in zip(chunks, self._get(keys), strict=True):
            with suppress(ValueError, TypeError):
                checksums[chunk] = ChunkChecksum(*json.loads(content or b""))
        return checksums

    def _from_sources(self, reader: LayerReader, wanted: Sequence[Chunk], for_others: bool) -> dict[Chunk, np.ndarray]:
        """Compute chunks, check them against any earlier checksums, and store them if a run is under way."""
        values = {}
        new_checksums: dict[str, bytes] = {}
        new_chunks: dict[str, bytes] = {}
        for chunk, earlier in self._read_checksums(wanted).items():
            info = self.layers[chunk.layer]
            window = chunk.window(self.geometry)
            reading = reader.read(chunk.layer, window, chunk.date)
            values[chunk] = reading.values

            checksum = ChunkChecksum.of(reading)
            if earlier is None:
                new_checksums[self._key(chunk, CHECKSUM_PREFIX)] = json.dumps(checksum).encode()
            elif earlier.sha256 != checksum.sha256:
                raise layer_changed_error(chunk.layer, info, "Fit the run again.")

            if self._is_writable and (for_others or not info.is_in_place):
                writer = ArrayWriter.of(self.address, self.geometry, info)
                new_chunks |= writer.encoded(window, reading.values, chunk.date)

        for objects in (new_checksums, new_chunks):  # In this order no chunk is there before its checksum.
            if self._is_writable and objects:
                storage.retry(storage.put)(self.address, objects)
        return values

    def _from_client(self, wanted: list[Chunk], ask_client: AskClient) -> dict[Chunk, np.ndarray]:
        """Ask the client to store chunks, and poll the store ever less often until they are all there."""
        values: dict[Chunk, np.ndarray] = {}
        missing = wanted
        asked_at = None
        pause = MIN_PAUSE_SECONDS
        while missing:
            if asked_at is None or time.monotonic() > asked_at + ASK_AGAIN_SECONDS:
                ask_client(missing, asked_at is not None)
                asked_at = time.monotonic()
            time.sleep(pause)
            pause = min(1.5 * pause, MAX_PAUSE_SECONDS)
            values |= self.stored(missing)
            missing = [chunk for chunk in wanted if chunk not in values]
        return values
